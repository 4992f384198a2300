// Random layers, blocks of layers, margins and front solves from several threads at once, for the sanitizers.
// Each result is also compared with a plain loop.
#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <numeric>
#include <random>
#include <thread>

#include "front.h"
#include "layer.h"

using namespace jaxspread;

// Portable code with 64-byte vectors, so that the paths of AVX-512 are checked on any CPU.
namespace jaxspread::wide {
template <typename T>
Loops<T> loops();
}

std::atomic<int> failures{0};

void expect(bool ok, const char* what, int seed) {
  if (!ok) ++failures, std::printf("%s is wrong for seed %d\n", what, seed);
}

template <typename T>
std::vector<T> plainly(const std::vector<T>& x, const std::vector<Index>& levels, Placement gate, const T* w) {
  auto stride = [&](Index site) { return std::accumulate(levels.begin() + site + 1, levels.end(), Index{1}, std::multiplies()); };
  const Index m = levels[gate.first], n = gate.second < 0 ? 1 : levels[gate.second];
  const Index s = stride(gate.first), t = gate.second < 0 ? 1 : stride(gate.second);
  std::vector<T> y(x.size());
  for (Index k = 0; k < Index(x.size()); ++k) {
    const Index a = k / s % m, b = k / t % n;
    for (Index p = 0; p < m * n; ++p) y[k + (p / n - a) * s + (p % n - b) * t] += x[k] * w[(a * n + b) * m * n + p];
  }
  return y;
}

template <typename T>
void try_layer(const Loops<T>& loops, int seed) {
  std::mt19937 random(seed);
  const std::vector<Index> pools[] = {{2}, {4}, {2, 2, 2, 4}, {1, 2, 3, 4, 5, 9}, {9, 9, 9, 2}};
  const auto& pool = pools[random() % 5];
  std::vector<Index> levels;
  Index size = 1;
  for (const Index budget = 2 << random() % 16; size < budget; size *= levels.back()) {
    levels.push_back(pool[random() % pool.size()]);
  }
  std::vector<Index> order(levels.size());
  std::iota(order.begin(), order.end(), 0);
  if (random() % 2) std::shuffle(order.begin(), order.end(), random);
  else std::rotate(order.begin(), order.begin() + random() % 2, order.end());

  std::vector<T> state(size), matrices;
  for (T& x : state) x = random() % 1000 / T(1000);
  std::vector<T> expected = state;
  std::vector<Placement> gates;
  for (std::size_t k = 0; k < order.size(); k += 2) {
    if (random() % 6 == 0) continue;
    gates.push_back({order[k], k + 1 < order.size() ? order[k + 1] : -1});
    const Index n = levels[order[k]] * (gates.back().second < 0 ? 1 : levels[order[k + 1]]), kind = random() % 4;
    for (Index a = 0; a < n; ++a) {
      for (Index p = 0; p < n; ++p) {
        const int turns = a * (p / 3) + 2 * (a / 3) * p + a / 9 * (p / 27) + 2 * (a / 27) * (p / 9);
        const int phase = n == 81 ? turns % 3 : __builtin_parity(a & ((p & 5) << 1 | (p & 10) >> 1));
        T entry = kind < 2 ? random() % 100 / T(50) : (phase + (a == p) + 1) / T(kind == 2 ? 2 : 2 + p);
        // These treat two binary sites alike, and opposite phases alike.
        if (kind == 2 && n != 16 && seed % 2) entry = 1 + (a == p) + (n == 81 && phase) / T(2);
        matrices.push_back(kind > 0 && (a == 0 || p == 0) ? a == p : entry / n);
      }
    }
    expected = plainly(expected, levels, gates.back(), &matrices[matrices.size() - n * n]);
  }
  expect(check_layer(levels, gates, size, matrices.size()).empty(), "a valid layer's check", seed);
  expect(!check_layer(levels, gates, size + 1, matrices.size()).empty(), "an invalid layer's check", seed);

  // Exactly as long as the state, and aligned for half of the seeds, so that any overrun shows.
  void* memory = nullptr;
  const int shift = random() % 2;
  if (posix_memalign(&memory, 64, (size + shift) * sizeof(T))) std::abort();
  T* data = static_cast<T*>(memory) + shift;
  std::copy(state.begin(), state.end(), data);
  const Threads threads{2, [](Index tasks, const std::function<void(Index, int)>& body) {
                          auto half = [&](int worker) { for (Index k = worker; k < tasks; k += 2) body(k, worker); };
                          std::thread other(half, 1);
                          half(0);
                          other.join();
                        }};
  apply_layer(data, levels, gates, matrices.data(), loops, threads);
  expect(std::equal(data, data + size, expected.begin(), [](T a, T b) { return std::abs(a - b) < 1e-4; }), "a layer", seed);

  // The same gates twice more, in blocks of up to two gates.
  Blocks blocks;
  std::vector<T> twice;
  Index marginal_count = 0;
  for (int repeat = 0; repeat < 2; ++repeat) {
    const T* matrix = matrices.data();
    for (const Placement& gate : gates) {
      const Index n = size_of(gate, levels);
      expected = plainly(expected, levels, gate, matrix);
      blocks.cuts.push_back(blocks.gates.size() % 2 ? random() % 3 : 2), blocks.gates.push_back(gate);
      twice.insert(twice.end(), matrix, matrix + n * n), matrix += n * n, marginal_count += n;
    }
  }
  std::vector<T> marginals(marginal_count);
  expect(check_blocks(levels, blocks, size, twice.size()).empty(), "the check of valid blocks", seed);
  apply_blocks(data, levels, blocks, twice.data(), seed % 2 ? marginals.data() : nullptr, loops, threads);
  auto close = [](T a, T b) { return std::abs(a - b) < 1e-4 * (1 + std::abs(b)); };
  expect(std::equal(data, data + size, expected.begin(), close), "blocks", seed);

  const Index columns = 1 + random() % std::min<Index>(size, 700), rows = size / columns;
  std::vector<double> across(rows), down(columns);
  loops.margins(data + size - rows * columns, rows, columns, across.data(), down.data());
  const double total = std::accumulate(data + size - rows * columns, data + size, 0.0);
  for (const auto& sums : {across, down}) {
    expect(std::abs(std::accumulate(sums.begin(), sums.end(), 0.0) - total) <= 1e-5 * total, "a margin", seed);
  }
  std::free(memory);
}

// For Haar qubits the end has just advanced with probability 4/5.
void try_front(int order, bool transposed) {
  const Index size = Index{1} << order;
  FrontSystem system{{0, 0, 0, 0, 0, -.8, .2, .6, 0, .2, -.8, .6, 0, .2, .2, -.4}, {.25, .75}, .8, order, transposed};
  std::vector<double> values(2 * size, .5 / size);
  expect(solve_front(system, values.data()), "a front solve", order);
  const double ahead = std::accumulate(values.begin(), values.begin() + size, 0.0);
  expect(transposed || order > 0 || std::abs(ahead - .8) < 1e-12, "the front", order);
}

template <typename T>
std::vector<Loops<T>> builds() {
  std::vector<Loops<T>> found{portable::loops<T>(), wide::loops<T>()};
#ifdef JAXSPREAD_X86
  if (__builtin_cpu_supports("avx2")) found.push_back(avx2::loops<T>());
  if (__builtin_cpu_supports("avx512f")) found.push_back(avx512::loops<T>());
#endif
  return found;
}

int main() {
  std::vector<std::thread> callers;
  for (int caller = 0; caller < 3; ++caller) {
    callers.emplace_back([caller] {
      for (int seed = caller; seed < 300; seed += 3) {
        for (const auto& loops : builds<float>()) try_layer(loops, seed);
        for (const auto& loops : builds<double>()) try_layer(loops, seed);
      }
      for (int order = 0; order <= 8; order += 2) try_front(order, caller % 2);
    });
  }
  for (auto& caller : callers) caller.join();
  std::printf("%d failures\n", failures.load());
  return failures > 0;
}
