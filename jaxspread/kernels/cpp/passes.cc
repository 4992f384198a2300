// Splits a layer into passes over the state, and each pass into tiles that fit the cache.
#include <algorithm>
#include <cstdint>
#include <numeric>

#include "layer.h"

namespace jaxspread {
namespace {

// Half of the second-level cache that commonly goes with each width of vector.
constexpr Index kTileVectors = 8192;
constexpr Index kFirstPassRows = 8192;
// The rows of later passes lie far apart, often in the same sets of the cache. Measured, an
// extra pass costs less than more rows do.
constexpr Index kLaterPassRows = 256;
constexpr Index kRowBytes = 2048, kDirectRowBytes = 4096;  // Longer rows gain nothing.
constexpr Index kShortestRun = 32;  // Fewer adjacent entries than this waste cache lines.
constexpr Index kMaxGateSize = 1 << 15;

using Sizes = std::vector<Index>;

Index size_of(const Placement& gate, const Sizes& levels) {
  return levels[gate.first] * (gate.second < 0 ? 1 : levels[gate.second]);
}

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

// The tiles of one pass, and where their entries lie.
template <typename T>
class Tiling {
 public:
  Tiling(const Sizes& levels, const std::vector<Placement>& placements,
         const std::vector<Gate<T>>& gates, const Sizes& chosen, int lanes, bool whole_lines, int workers)
      : lanes_(lanes) {
    const Index sites = levels.size();
    std::vector<bool> touched(sites);
    for (Index g : chosen) {
      touched[placements[g].first] = true;
      if (placements[g].second >= 0) touched[placements[g].second] = true;
    }
    Index adjacent = 1, edge = sites;
    while (edge > 0 && !touched[edge - 1]) adjacent *= levels[--edge];

    // Distance in the buffer between the levels of each site; 0 for a site outside the tile.
    Sizes step(sites, 0);
    Index extent = 1;
    if (adjacent >= kShortestRun && whole_lines && adjacent % lanes == 0 &&
        std::all_of(chosen.begin(), chosen.end(), [&](Index g) { return ascends(placements[g]); })) {
      // Arithmetic then overlaps with the wait for memory, which it cannot during a copy.
      pass_.direct = true;
      Index tiles = 1;
      for (Index site = 0; site < sites; ++site) tiles *= touched[site] ? 1 : levels[site];
      const Index share = std::max<Index>(8, tiles / lanes / (2 * workers));
      extent = std::min<Index>({adjacent / lanes, kDirectRowBytes / (lanes * Index{sizeof(T)}), share});
      while (adjacent / lanes % extent) --extent;
      pieces_ = adjacent / lanes / extent;
      pass_.width = extent;
      adjacent_ = adjacent;
    } else if (adjacent >= kShortestRun) {
      Index rows = 1;
      for (Index g : chosen) rows *= gates[g].size;
      const Index most = std::clamp<Index>(kTileVectors / rows, 1, kRowBytes / (lanes * sizeof(T)));
      const Index vectors = (adjacent + lanes - 1) / lanes;
      pieces_ = (vectors + most - 1) / most;
      extent = pass_.width = (vectors + pieces_ - 1) / pieces_;
      adjacent_ = adjacent;
    } else {
      // Idle sites among the fastest join the tile, to give runs worth transposing.
      pass_.run = 1;
      for (edge = sites; edge > 0 && (touched[edge - 1] || pass_.run < kShortestRun);) {
        pass_.run *= levels[--edge];
        if (!touched[edge]) step[edge] = extent, extent *= levels[edge];
      }
    }
    pass_.gate_count = chosen.size();
    for (int k = 0; k < pass_.gate_count; ++k) {
      const Placement& at = placements[chosen[k]];
      const int level = pass_.gate_count - 1 - k;
      // An odd stride spreads a gate's entries over the sets of the cache.
      if (k > 0 && extent >= 64) extent |= 1;
      pass_.gates[level] = gates[chosen[k]];
      pass_.strides[level] = step[at.first] = extent;
      if (at.second >= 0) step[at.second] = extent, step[at.first] *= levels[at.second];
      extent *= gates[chosen[k]].size;
      scratch_ = std::max(scratch_, 3 * gates[chosen[k]].size);
    }
    pass_.buffer_vectors = pass_.direct ? 0 : extent;
    for (int k = 0; k < pass_.gate_count && pass_.direct; ++k) {
      const Placement& at = placements[chosen[k]];
      const auto faster = levels.begin() + std::max(at.first, at.second) + 1;
      pass_.strides[pass_.gate_count - 1 - k] = std::accumulate(faster, levels.end(), Index{1}, std::multiplies()) / lanes;
    }
    list_rows(levels, step, pass_.run ? sites : edge);
  }

  Index tiles() const { return pass_.run ? (positions_ + lanes_ - 1) / lanes_ : positions_ * pieces_; }
  Index buffer_bytes() const { return (pass_.buffer_vectors + scratch_) * lanes_ * sizeof(T); }

  void apply(const Loops<T>& loops, T* state, Index tile, void* buffer) const {
    Index starts[kMaxLanes], count;
    if (pass_.run) {
      count = std::min<Index>(lanes_, positions_ - tile * lanes_);
      for (Index k = 0; k < count; ++k) starts[k] = offset(tile * lanes_ + k);
    } else {
      const Index skipped = tile % pieces_ * pass_.width * lanes_;
      count = std::min(pass_.width * lanes_, adjacent_ - skipped);
      starts[0] = offset(tile / pieces_) + skipped;
    }
    loops.tile(pass_, state, starts, count, buffer);
  }

 private:
  // Sites from `end` on lie along the lanes. The others index either rows or tiles.
  void list_rows(const Sizes& levels, const Sizes& step, Index end) {
    Index stride = adjacent_;
    for (Index site = end - 1; site >= 0; stride *= levels[site--]) {
      if (step[site] == 0) {
        outer_.push_back({levels[site], stride});
        positions_ *= levels[site];
        continue;
      }
      const Index rows = state_offsets_.size();
      state_offsets_.resize(rows * levels[site]);
      buffer_offsets_.resize(rows * levels[site]);
      for (Index row = rows; row < rows * levels[site]; ++row) {
        state_offsets_[row] = state_offsets_[row - rows] + stride;
        buffer_offsets_[row] = buffer_offsets_[row - rows] + step[site];
      }
    }
    pass_.rows = state_offsets_.size();
    pass_.state_offsets = state_offsets_.data();
    pass_.buffer_offsets = buffer_offsets_.data();
  }

  Index offset(Index position) const {
    Index sum = 0;
    for (auto [size, stride] : outer_) sum += position % size * stride, position /= size;
    return sum;
  }

  Pass<T> pass_{};
  int lanes_;
  Sizes state_offsets_{0}, buffer_offsets_{0};
  std::vector<std::pair<Index, Index>> outer_;
  Index positions_ = 1, pieces_ = 1, adjacent_ = 1, scratch_ = 0;
};

}  // namespace

std::string check_layer(const Sizes& levels, const std::vector<Placement>& gates,
                        Index state_entries, Index matrix_entries) {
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
      if (used[site]) return "a site is used twice in one layer";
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
    const Tiling<T> tiling(levels, placements, gates, chosen, loops.lanes, whole_lines, threads.workers);
    // Zeroed, since the gates also run over the padding and over lanes that hold no data.
    struct alignas(64) Line { char bytes[64]; };
    const Index lines = tiling.buffer_bytes() / sizeof(Line) + 1;
    const Index workers = std::min<Index>(threads.workers, tiling.tiles());
    std::vector<Line> buffers(lines * workers);
    // A task takes neighbouring tiles, which share cache lines where rows are not aligned.
    const Index tiles = tiling.tiles(), batch = std::clamp<Index>(tiles / (8 * workers), 1, 64);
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
