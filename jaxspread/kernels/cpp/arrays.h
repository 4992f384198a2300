// Sums and copies of a state that is stored as a matrix. Nothing here knows about XLA.
#pragma once
#include <algorithm>
#include <numeric>

#ifdef __linux__
#include <sys/mman.h>
#endif

#include "layer.h"

namespace jaxspread {

constexpr Index kParallelEntries = 1 << 17;  // Below this, waking a thread costs more than it saves.

// 0 = portable, 1 = AVX2, 2 = AVX-512.
inline int best_instruction_set() {
#ifdef JAXSPREAD_X86
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
  return __builtin_cpu_supports("avx512f") ? 2 : 1;
#else
  return 0;
#endif
}

template <typename T>
Loops<T> loops_for([[maybe_unused]] Index instruction_set) {
#ifdef JAXSPREAD_X86
  if (instruction_set == 2) return avx512::loops<T>();
  if (instruction_set == 1) return avx2::loops<T>();
#endif
  return portable::loops<T>();
}

inline std::vector<Placement> placements(const Index* sites, Index gates) {
  std::vector<Placement> out;
  for (Index g = 0; g < gates; ++g) out.push_back({sites[2 * g], sites[2 * g + 1]});
  return out;
}

inline bool within(const std::int32_t* index, Index count, Index limit) {
  return std::all_of(index, index + count, [&](Index k) { return 0 <= k && k < limit; });
}

// The row sums, followed by the column sums.
template <typename T>
std::vector<double> margins_of(const T* state, Index rows, Index columns, const Loops<T>& loops,
                               const Threads& threads) {
  // The blocks depend on the shape alone, so the sums do not depend on the threads.
  const Index block = std::max<Index>(256, (rows + 1023) / 1024 * 16), blocks = (rows + block - 1) / block;
  std::vector<double> sums(rows + std::max<Index>(1, blocks) * columns);
  double* down = sums.data() + rows;
  threads.run(blocks, [&](Index task, int) {
    const Index row = task * block;
    loops.margins(state + row * columns, std::min(block, rows - row), columns, &sums[row], down + task * columns);
  });
  for (Index task = 1; task < blocks; ++task) {
    for (Index k = 0; k < columns; ++k) down[k] += down[task * columns + k];
  }
  sums.resize(rows + columns);
  return sums;
}

// A new state is first written by `spread_into`, which is the moment to ask for large pages.
inline void prefer_large_pages([[maybe_unused]] void* start, [[maybe_unused]] Index bytes) {
#ifdef MADV_HUGEPAGE
  constexpr std::uintptr_t kPage = 1 << 21;
  const auto address = reinterpret_cast<std::uintptr_t>(start);
  const auto begin = (address + kPage - 1) / kPage * kPage, end = (address + bytes) / kPage * kPage;
  if (begin < end) madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);
#endif
}

// An index and some numbers for each row, or for each column.
template <typename T>
struct Axis {
  Index size;
  const std::int32_t* index;
  const T* table;
};

// out[r, c] = state[rows.index[r], columns.index[c]] * rows.table[r] * columns.table[c]
template <typename T>
void spread_into(T* out, const T* state, Index stride, Axis<T> rows, Axis<T> columns, const Threads& threads) {
  prefer_large_pages(out, rows.size * columns.size * sizeof(T));
  constexpr Index kBlock = 64;
  threads.run((rows.size + kBlock - 1) / kBlock, [=](Index task, int) {
    for (Index r = task * kBlock; r < std::min(rows.size, (task + 1) * kBlock); ++r) {
      const T share = rows.table[r], *source = state + rows.index[r] * stride;
      T* target = out + r * columns.size;
      if (share == 0) std::fill_n(target, columns.size, T{});
      else for (Index c = 0; c < columns.size; ++c) target[c] = source[columns.index[c]] * columns.table[c] * share;
    }
  });
}

// Rows with equal indices form a class, and so do columns. Each table holds shares, then weights.
// Returns the sum of weight[r] * weight[c] * (state[r, c] - share[r] * share[c] * sum of its class)^2.
template <typename T>
double scatter_of(const T* state, Axis<T> rows, Axis<T> columns, const Threads& threads) {
  const Index height = rows.size, width = columns.size;
  std::vector<std::vector<Index>> classes(height);
  for (Index r = 0; r < height; ++r) classes[rows.index[r]].push_back(r);
  std::vector<double> parts(height), scratch(2 * width * threads.workers);
  threads.run(height, [&](Index task, int worker) {
    if (classes[task].empty()) return;
    double *even = scratch.data() + 2 * width * worker, *sums = even + width;
    std::fill_n(even, 2 * width, 0.0);
    for (Index r : classes[task]) {
      for (Index c = 0; c < width; ++c) even[c] += state[r * width + c];
    }
    for (Index c = 0; c < width; ++c) sums[columns.index[c]] += even[c];
    for (Index c = 0; c < width; ++c) even[c] = sums[columns.index[c]] * columns.table[c];
    std::fill_n(sums, width, 0.0);
    for (Index r : classes[task]) {
      const double share = rows.table[r], weight = rows.table[height + r];
      for (Index c = 0; c < width; ++c) {
        const double excess = state[r * width + c] - share * even[c];
        sums[c] += weight * excess * excess;
      }
    }
    parts[task] = std::inner_product(sums, sums + width, columns.table + width, 0.0);
  });
  return std::accumulate(parts.begin(), parts.end(), 0.0);
}

}  // namespace jaxspread
