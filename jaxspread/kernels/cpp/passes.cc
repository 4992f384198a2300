// Splits a layer into passes over the state, and each pass into tiles that fit the cache.
#include <algorithm>
#include <cstdint>
#include <numeric>

#include "layer.h"
#include "tiles.h"

namespace jaxspread {
namespace {

constexpr Index kFirstPassRows = 8192;
// The rows of later passes lie far apart, often in the same sets of the cache. Measured, an
// extra pass costs less than more rows do.
constexpr Index kLaterPassRows = 256;
constexpr Index kDirectRowBytes = 4096;
constexpr Index kMaxGateSize = 1 << 15;

bool ascends(const Placement& gate) { return gate.second < 0 || gate.second == gate.first + 1; }

// The gates of each pass. The first takes those on the fastest sites, where rows are adjacent.
std::vector<Sizes> group_gates(const Sizes& levels, const std::vector<Placement>& gates) {
  Sizes pairs, singles;
  for (std::size_t g = 0; g < gates.size(); ++g) (gates[g].second < 0 ? singles : pairs).push_back(g);
  auto last_site = [&](Index g) { return std::max(gates[g].first, gates[g].second); };
  auto faster = [&](Index a, Index b) { return last_site(a) > last_site(b); };
  std::sort(pairs.begin(), pairs.end(), faster);
  std::sort(singles.begin(), singles.end(), faster);

  // A few sites beyond the fastest pair join the first tile, whether or not they have a gate.
  Index beyond = 1;
  for (Index site = levels.size() - 1; !pairs.empty() && site > last_site(pairs[0]); --site) {
    beyond = std::min(beyond * std::min(levels[site], kShortestRun), kShortestRun);
  }
  std::vector<Sizes> passes;
  Sizes rows;
  auto place = [&](Index g, std::size_t pass, Index limit) {
    const Index size = size_of(gates[g], levels);
    if (pass < passes.size() && rows[pass] * size <= limit && passes[pass].size() < kMaxTileGates) {
      passes[pass].push_back(g), rows[pass] *= size;
    } else {
      passes.push_back({g}), rows.push_back(size);
    }
  };
  const Index first_rows = beyond < kShortestRun ? kFirstPassRows / beyond : kLaterPassRows;
  for (Index g : pairs) place(g, passes.size() - 1, passes.size() == 1 ? first_rows : kLaterPassRows);
  // A gate on one site is cheap, so it joins the nearest pass that has room in its tile.
  for (Index g : singles) {
    std::size_t pass = 0;
    auto unfit = [&](std::size_t k) {
      const bool nearer_exists = k + 1 < passes.size() && faster(passes[k + 1][0], g);
      return nearer_exists || rows[k] * levels[gates[g].first] > kFirstPassRows;
    };
    while (pass < passes.size() && unfit(pass)) ++pass;
    place(g, pass, kFirstPassRows);
  }
  for (Sizes& pass : passes) std::sort(pass.begin(), pass.end(), faster);
  return passes;
}

// The tiles of one pass. In the buffer each gate has an axis of its own.
template <typename T>
class Tiling : public Tiles<T> {
  using Tiles<T>::pass_, Tiles<T>::adjacent_;

 public:
  Tiling(const Sizes& levels, const std::vector<Placement>& placements, const std::vector<Gate<T>>& gates,
         const std::vector<bool>& touched, const Sizes& chosen, int lanes, bool whole_lines, int workers)
      : Tiles<T>(levels, touched, lanes) {
    const Index sites = levels.size();
    if (adjacent_ >= kShortestRun && whole_lines && adjacent_ % lanes == 0 &&
        std::all_of(chosen.begin(), chosen.end(), [&](Index g) { return ascends(placements[g]); })) {
      // Arithmetic then overlaps with the wait for memory, which it cannot during a copy.
      pass_.direct = true;
      Index tiles = 1;
      for (Index site = 0; site < sites; ++site) tiles *= touched[site] ? 1 : levels[site];
      const Index share = std::max<Index>(8, tiles / lanes / (2 * workers));
      pass_.width = std::min<Index>({adjacent_ / lanes, kDirectRowBytes / (lanes * Index{sizeof(T)}), share});
      while (adjacent_ / lanes % pass_.width) --pass_.width;
      this->pieces_ = adjacent_ / lanes / pass_.width;
    } else {
      this->plan_copy(levels);
    }
    Sizes step(sites, 0);
    Index extent = pass_.width;
    for (Index site = sites - 1; site >= 0; --site) {
      if (this->inside_[site] && !touched[site]) step[site] = extent, extent *= levels[site];
    }
    pass_.gate_count = chosen.size(), pass_.vector_step = 1;
    for (int k = 0; k < pass_.gate_count; ++k) {
      const Placement& at = placements[chosen[k]];
      const int level = pass_.gate_count - 1 - k;
      // An odd stride spreads a gate's entries over the sets of the cache.
      if (k > 0 && extent >= 64) extent |= 1;
      pass_.gates[level] = gates[chosen[k]];
      pass_.strides[level] = step[at.first] = extent;
      if (at.second >= 0) step[at.second] = extent, step[at.first] *= levels[at.second];
      extent *= gates[chosen[k]].size;
      this->scratch_ = std::max(this->scratch_, 3 * gates[chosen[k]].size);
    }
    pass_.buffer_vectors = pass_.direct ? 0 : extent;
    for (int k = 0; k < pass_.gate_count && pass_.direct; ++k) {
      const Placement& at = placements[chosen[k]];
      const auto faster = levels.begin() + std::max(at.first, at.second) + 1;
      pass_.strides[pass_.gate_count - 1 - k] = std::accumulate(faster, levels.end(), Index{1}, std::multiplies()) / lanes;
    }
    this->list_rows(levels, step);
  }

  void apply(const Loops<T>& loops, T* state, Index tile, void* buffer) const {
    loops.tile(pass_, state, this->locate(tile), buffer);
  }
};

}  // namespace

std::string check_layer(const Sizes& levels, const std::vector<Placement>& gates,
                        Index state_entries, Index matrix_entries, bool disjoint) {
  Index entries = 1;
  for (Index n : levels) {
    if (n < 1) return "every site needs at least one level";
    if (__builtin_mul_overflow(entries, n, &entries)) return "the product of the levels overflows";
  }
  if (entries != state_entries) return "the levels do not multiply to the size of the state";
  const Index sites = levels.size();
  std::vector<bool> used(sites);
  for (const Placement& gate : gates) {
    if (gate.first < 0 || gate.first >= sites || gate.second < -1 || gate.second >= sites) {
      return "a gate's site is out of range";
    }
    for (Index site : {gate.first, gate.second}) {
      if (site < 0) continue;
      if ((disjoint && used[site]) || gate.first == gate.second) return "a site is used twice in one layer";
      used[site] = true;
    }
    const Index size = size_of(gate, levels);
    if (size > kMaxGateSize) return "a gate has more than 32768 rows";
    matrix_entries -= size * size;
  }
  return matrix_entries == 0 ? "" : "the matrices do not match the levels of their sites";
}

Index count_passes(const Sizes& levels, const std::vector<Placement>& gates) {
  return group_gates(levels, gates).size();
}

template <typename T>
void apply_layer(T* state, const Sizes& levels, const std::vector<Placement>& placements,
                 const T* matrices, const Loops<T>& loops, const Threads& threads) {
  std::vector<std::vector<T>> storage(placements.size());
  std::vector<Gate<T>> gates;
  for (const Placement& at : placements) {
    const Index size = size_of(at, levels);
    gates.push_back(prepare_gate(matrices, size, storage[gates.size()]));
    matrices += size * size;
  }
  // A gate's rows in the state evict one another, so narrower vectors would fetch each line again.
  const bool whole_lines = loops.lanes * sizeof(T) == 64 && reinterpret_cast<std::uintptr_t>(state) % 64 == 0;
  for (const Sizes& chosen : group_gates(levels, placements)) {
    std::vector<bool> touched(levels.size());
    for (Index g : chosen) mark(placements[g], touched);
    const Tiling<T> tiling(levels, placements, gates, touched, chosen, loops.lanes, whole_lines, threads.workers);
    const Index lines = tiling.buffer_lines(), tiles = tiling.count();
    const Index workers = std::min<Index>(threads.workers, tiles);
    // Zeroed, since the gates also run over the padding and over lanes that hold no data.
    // They are kept between calls, since fresh pages cost a small state more than its gates do.
    thread_local std::vector<Line> kept;
    kept.assign(lines * workers, Line{});
    Line* const buffers = kept.data();
    // A task takes neighbouring tiles, which share cache lines where rows are not aligned.
    const Index batch = std::clamp<Index>(tiles / (8 * workers), 1, 64);
    threads.run((tiles + batch - 1) / batch, [&](Index task, int worker) {
      for (Index tile = task * batch; tile < std::min(tiles, (task + 1) * batch); ++tile) {
        tiling.apply(loops, state, tile, &buffers[worker * lines]);
      }
    });
  }
}

template void apply_layer(float*, const Sizes&, const std::vector<Placement>&, const float*,
                          const Loops<float>&, const Threads&);
template void apply_layer(double*, const Sizes&, const std::vector<Placement>&, const double*,
                          const Loops<double>&, const Threads&);

}  // namespace jaxspread
