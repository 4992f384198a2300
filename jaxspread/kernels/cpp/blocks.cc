// Applies gates of several layers in one pass over the state. kernels/planner.py chooses them.
#include <deque>
#include <numeric>

#include "layer.h"
#include "tiles.h"

namespace jaxspread {
namespace {

constexpr Index kMaxBlockRows = 1 << 16;  // Offsets in a buffer then fit in 32 bits.
constexpr Index kMaxSplitSize = 256;      // Larger matrices are not searched for sectors.
constexpr Index kTasks = 64;              // Fixed, so that sums do not depend on the threads.
constexpr Index kShortSum = 16;           // Tiles that are summed in the state's own precision.

// The end of the block (depth 2) or the group (depth 1) that begins at gate `first`.
Index end_of(const Blocks& blocks, Index first, Index depth) {
  Index end = first + 1;
  while (end < Index(blocks.cuts.size()) && blocks.cuts[end] < depth) ++end;
  return end;
}

std::vector<bool> sites_of(const Blocks& blocks, Index first, Index end, Index sites) {
  std::vector<bool> touched(sites);
  for (Index g = first; g < end; ++g) mark(blocks.gates[g], touched);
  return touched;
}

// The tiles of one block. In the buffer each site has an axis of its own.
template <typename T>
class Block : public Tiles<T> {
  using Tiles<T>::pass_, Tiles<T>::inside_, Tiles<T>::extend;
  using Offsets = std::vector<std::int32_t>;

 public:
  // Given the gates' `matrices`, it is free to split them into sectors and to join them in chains.
  Block(const Sizes& levels, const Blocks& blocks, const Gate<T>* gates, const T* const* matrices, Index first,
        Index end, int lanes)
      : Tiles<T>(levels, sites_of(blocks, first, end, levels.size()), lanes), levels_(levels),
        step_(levels.size()), bytes_(lanes * sizeof(T)) {
    this->plan_copy(levels);
    // Without padding, the entries of slow sites would all fall in one set of the cache.
    auto padded = [&](Index extent) { return extent * bytes_ % 4096 ? extent : extent + 64 / bytes_; };
    Index extent = 1;
    for (Index site = levels.size() - 1; site >= 0; --site) {
      if (inside_[site]) step_[site] = extent, extent = padded(extent * levels[site]);
    }
    pass_.vector_step = extent, pass_.buffer_vectors = extent * pass_.width;
    this->list_rows(levels, step_);
    Index most = 0;
    for (Index g = first; g < end; ++g) most += gates[g].size;
    steps_.reserve(most);  // The groups point into it.
    for (Index g = first; g < end; g = end_of(blocks, g, 1)) add_group(blocks, gates, matrices, g, end_of(blocks, g, 1));
  }

  // Returns the sum of each row before the gates, if that is `wanted`.
  std::vector<double> apply(T* state, bool wanted, const Loops<T>& loops, const Threads& threads) const {
    const Index tiles = this->count(), rows = wanted ? pass_.rows : 0, lines = this->buffer_lines();
    const Index tasks = std::min(tiles, kTasks), lanes = this->lanes_;
    std::vector<std::vector<Line>> memory(std::min<Index>(threads.workers, tasks));
    for (auto& buffer : memory) buffer.resize(lines + rows * bytes_ / sizeof(Line) + 1);
    std::vector<double> sums(tasks * rows);
    threads.run(tasks, [&](Index task, int worker) {
      Line* buffer = memory[worker].data();
      T* recent = reinterpret_cast<T*>(buffer + lines);
      const Index begin = tiles * task / tasks, end = tiles * (task + 1) / tasks;
      for (Index tile = begin; tile < end; ++tile) {
        loops.block(pass_, groups_.data(), groups_.size(), state, this->locate(tile), buffer, wanted ? recent : nullptr);
        if (tile + 1 < end && (sizeof(T) == 8 || (tile + 1 - begin) % kShortSum)) continue;
        for (Index row = 0; row < rows; ++row) {
          sums[task * rows + row] += std::accumulate(recent + row * lanes, recent + (row + 1) * lanes, 0.0);
        }
        std::fill_n(recent, rows * lanes, T{});
      }
    });
    for (Index k = rows; k < tasks * rows; ++k) sums[k % rows] += sums[k];
    sums.resize(rows);
    return sums;
  }

  // `transposed` has one gate for each of this block's, and `sources` is null or their marginals' cotangents.
  void pull(const T* state, T* cotangent, const Gate<T>* transposed, const T* sources, T* slopes,
            const Loops<T>& loops, const Threads& threads) {
    Index entries = 0, tape = 0;
    for (Step<T>& step : steps_) {
      step.transposed = *transposed++, step.source = sources, step.slot = entries;
      entries += step.gate.size * step.gate.size, tape += step.gate.size * step.count;
      if (sources) sources += step.gate.size;
    }
    const Index tiles = this->count(), tasks = std::min(tiles, kTasks), lanes = this->lanes_;
    const Index vectors = (1 + groups_.size()) * pass_.buffer_vectors + this->scratch_ + tape;
    std::vector<std::vector<Line>> memory(std::min<Index>(threads.workers, tasks));
    for (auto& buffer : memory) buffer.resize((vectors + entries) * bytes_ / sizeof(Line) + 1);
    std::vector<double> sums(tasks * entries);
    threads.run(tasks, [&](Index task, int worker) {
      T *buffer = reinterpret_cast<T*>(memory[worker].data()), *recent = buffer + vectors * lanes;
      for (Index tile = tiles * task / tasks; tile < tiles * (task + 1) / tasks; ++tile) {
        const Place place = this->locate(tile);
        loops.pull(pass_, groups_.data(), groups_.size(), state, cotangent, place, buffer, this->scratch_, recent);
        for (Index k = 0, used = std::min(lanes, place.count); k < entries; ++k) {
          sums[task * entries + k] += std::accumulate(recent + k * lanes, recent + k * lanes + used, 0.0);
        }
        std::fill_n(recent, entries * lanes, T{});
      }
    });
    for (Index k = entries; k < tasks * entries; ++k) sums[k % entries] += sums[k];
    std::copy_n(sums.begin(), entries, slopes);
  }

  // Applies one gate to the sums of the rows, and writes what its own sites then hold.
  void follow(std::vector<double>& sums, const Placement& at, const T* matrix, T* marginal) const {
    Sizes stride(levels_.size()), bases{0};
    for (Index site = levels_.size() - 1, rows = 1; site >= 0; --site) {
      if (!inside_[site]) continue;
      if (site != at.first && site != at.second) extend(bases, levels_[site], rows);
      stride[site] = rows, rows *= levels_[site];
    }
    const Sizes entries = entries_of<Index>(at, stride, 1);
    const Index size = entries.size();
    std::vector<double> after(size), total(size);
    for (Index base : bases) {
      for (Index p = 0; p < size; ++p) {
        double sum = 0;
        for (Index a = 0; a < size; ++a) sum += sums[base + entries[a]] * matrix[a * size + p];
        total[p] += after[p] = sum;
      }
      for (Index p = 0; p < size; ++p) sums[base + entries[p]] = after[p];
    }
    std::copy(total.begin(), total.end(), marginal);
  }

 private:
  template <typename Offset>
  std::vector<Offset> entries_of(const Placement& at, const Sizes& stride, Index unit) const {
    std::vector<Offset> entries{0};
    if (at.second >= 0) extend(entries, levels_[at.second], stride[at.second] * unit);
    extend(entries, levels_[at.first], stride[at.first] * unit);
    return entries;
  }

  template <typename Chosen>
  Offsets offsets(Chosen chosen) const {
    Offsets table{0};
    for (Index site = levels_.size() - 1; site >= 0; --site) {
      if (inside_[site] && chosen(site)) extend(table, levels_[site], step_[site] * bytes_);
    }
    return table;
  }

  const std::int32_t* keep(Offsets table) { return tables_.emplace_back(std::move(table)).data(); }

  void add_sectors(const Step<T>& whole, const T* matrix) {
    const Index size = whole.gate.size;
    for (const Sizes& sector : sectors_of(matrix, size)) {
      Offsets entries;
      std::vector<T>& part = coefficients_.emplace_back();
      for (Index a : sector) {
        entries.push_back(whole.entries[a]);
        for (Index p : sector) part.push_back(matrix[a * size + p]);
      }
      if (part.size() == 1 && part[0] == 1) continue;
      Step<T>& step = steps_.emplace_back(whole);
      step.entries = keep(std::move(entries));
      step.gate = prepare_gate(part.data(), sector.size(), coefficients_.emplace_back());
    }
  }

  // Adds gate `first` with the later ones that can join it on four binary sites, if there are any. Only
  // the 32 registers that come with 64-byte vectors hold those; others take two kMirror gates on three.
  bool add_chain(const Blocks& blocks, const Gate<T>* gates, const std::vector<bool>& own, Index first, Index end,
                 std::vector<bool>& done) {
    const bool pair = bytes_ < 64;
    const Index most = pair ? 3 : 4;
    Sizes sites, chosen;
    std::vector<bool> blocked(levels_.size());
    auto bit = [&](Index site) { return std::find(sites.begin(), sites.end(), site) - sites.begin(); };
    for (Index g = first; g < end; ++g) {
      const Placement& at = blocks.gates[g];
      if (done[g]) continue;
      const Index known = sites.size(), fresh = (bit(at.first) == known) + (bit(at.second) == known);
      const bool binary = is_triple(gates[g].form) && at.second >= 0 && levels_[at.first] == 2;
      const bool fits = known + fresh <= most && (!pair || (fresh && gates[g].form == Form::kMirror));
      if (!binary || !fits || blocked[at.first] || blocked[at.second]) {
        if (g == first) return false;
        mark(at, blocked);
        continue;
      }
      for (Index site : {at.first, at.second}) {
        if (bit(site) == Index(sites.size())) sites.push_back(site);
      }
      chosen.push_back(g);
    }
    if (Index(sites.size()) < most) return false;
    const Placement& last = blocks.gates[chosen.back()];
    if (pair && (last.first == sites[0] || last.second == sites[0])) std::swap(sites[0], sites[1]);
    const bool mirror = std::all_of(chosen.begin(), chosen.end(), [&](Index g) { return gates[g].form == Form::kMirror; });
    std::vector<Link<T>>& links = links_.emplace_back();
    for (Index g : chosen) {
      const Index i = bit(blocks.gates[g].first), j = bit(blocks.gates[g].second), low = std::min(i, j);
      Link<T>& link = links.emplace_back();
      link.pair = low * (5 - low) / 2 + std::max(i, j) - 1;
      auto turned = [&](int k) { return i < j && k < 2 ? 1 - k : k; };
      for (int k = 0; k < kCornerEntries; ++k) link.coefficients[k] = gates[g].coefficients[3 * turned(k / 3) + turned(k % 3)];
      if (mirror) std::copy_n(gates[g].coefficients + kCornerEntries, 5, link.coefficients);
      done[g] = true;
    }
    Offsets entries{0}, bases = offsets([&](Index site) { return own[site] && bit(site) == most; });
    for (Index site : sites) extend(entries, 2, step_[site] * bytes_);
    const Index count = bases.size();
    const Gate<T> kind{mirror ? Form::kMirror : Form::kTriple, Index{1} << most, 1, nullptr};
    steps_.push_back({kind, keep(std::move(bases)), keep(std::move(entries)), count, {}, nullptr, 0, links.data(), Index(links.size())});
    return true;
  }

  void add_group(const Blocks& blocks, const Gate<T>* gates, const T* const* matrices, Index first, Index end) {
    const std::vector<bool> own = sites_of(blocks, first, end, levels_.size());
    Offsets places = offsets([&](Index site) { return !own[site]; });
    extend(places, pass_.width, pass_.vector_step * bytes_);
    const Index place_count = places.size();
    groups_.push_back({steps_.data() + steps_.size(), keep(std::move(places)), 0, place_count});
    std::vector<bool> done(end);
    for (Index g = first; g < end; ++g) {
      if (done[g] || (matrices && add_chain(blocks, gates, own, g, end, done))) continue;
      const Placement& at = blocks.gates[g];
      Offsets bases = offsets([&](Index site) { return own[site] && site != at.first && site != at.second; });
      const Index count = bases.size();
      const Step<T> step{gates[g], keep(std::move(bases)), keep(entries_of<std::int32_t>(at, step_, bytes_)), count, {}, nullptr, 0};
      if (matrices && gates[g].form == Form::kGeneral && gates[g].size <= kMaxSplitSize) add_sectors(step, matrices[g]);
      else steps_.push_back(step);
      this->scratch_ = std::max(this->scratch_, 6 * gates[g].size);
    }
    groups_.back().step_count = steps_.data() + steps_.size() - groups_.back().steps;
  }

  const Sizes& levels_;
  Sizes step_;
  Index bytes_;
  std::vector<Offsets> tables_;
  std::deque<std::vector<T>> coefficients_;
  std::deque<std::vector<Link<T>>> links_;
  std::vector<Step<T>> steps_;
  std::vector<Group<T>> groups_;
};

}  // namespace

std::string check_blocks(const Sizes& levels, const Blocks& blocks, Index state_entries, Index matrix_entries) {
  const std::string why = check_layer(levels, blocks.gates, state_entries, matrix_entries, false);
  if (!why.empty()) return why;
  if (blocks.cuts.size() != blocks.gates.size()) return "each gate needs one cut";
  for (Index g = 0; g < Index(blocks.gates.size()); g = end_of(blocks, g, 2)) {
    const std::vector<bool> touched = sites_of(blocks, g, end_of(blocks, g, 2), levels.size());
    Index rows = 1, run = 1;
    for (Index site = levels.size() - 1; site >= 0; run *= levels[site--]) {
      rows *= touched[site] || run < kShortestRun ? levels[site] : 1;
    }
    if (rows > kShortestRun * kMaxBlockRows) return "a block has too many rows";
  }
  return "";
}

template <typename T>
void apply_blocks(T* state, const Sizes& levels, const Blocks& blocks, const T* matrices, T* marginals,
                  const Loops<T>& loops, const Threads& threads) {
  const Index count = blocks.gates.size();
  std::vector<std::vector<T>> storage(count);
  std::vector<Gate<T>> gates;
  std::vector<const T*> starts;
  for (const Placement& at : blocks.gates) {
    const Index size = size_of(at, levels);
    gates.push_back(prepare_gate(matrices, size, storage[gates.size()]));
    starts.push_back(matrices), matrices += size * size;
  }
  for (Index first = 0, end; first < count; first = end) {
    end = end_of(blocks, first, 2);
    const Block<T> block(levels, blocks, gates.data(), starts.data(), first, end, loops.lanes);
    std::vector<double> sums = block.apply(state, marginals, loops, threads);
    for (Index g = first; marginals && g < end; marginals += gates[g++].size) {
      block.follow(sums, blocks.gates[g], starts[g], marginals);
    }
  }
}

template <typename T>
void pull_blocks(const T* state, T* cotangent, const Sizes& levels, const Blocks& blocks, const T* matrices,
                 const T* sources, T* slopes, T* tape, const Loops<T>& loops, const Threads& threads) {
  const Index count = blocks.gates.size();
  const Index entries = std::accumulate(levels.begin(), levels.end(), Index{1}, std::multiplies());
  std::vector<std::vector<T>> storage(3 * count);
  std::vector<Gate<T>> gates, transposed;
  std::vector<const T*> starts;
  Sizes rows{0}, firsts;
  for (Index g = 0, offset = 0; g < count; ++g) {
    const Index size = size_of(blocks.gates[g], levels);
    const T* matrix = starts.emplace_back(matrices + offset);
    for (Index k = 0; k < size * size; ++k) storage[3 * g].push_back(matrix[k % size * size + k / size]);
    transposed.push_back(prepare_gate(storage[3 * g].data(), size, storage[3 * g + 1]));
    gates.push_back(prepare_gate(matrix, size, storage[3 * g + 2]));
    rows.push_back(rows[g] + size), offset += size * size;
  }
  for (Index g = 0; g < count; g = end_of(blocks, g, 2)) firsts.push_back(g);
  auto input = [&](Index k) -> const T* { return k ? tape + (k - 1) * entries : state; };
  for (Index k = 0; k + 1 < Index(firsts.size()); ++k) {
    std::copy_n(input(k), entries, tape + k * entries);
    Block<T>(levels, blocks, gates.data(), starts.data(), firsts[k], firsts[k + 1], loops.lanes)
        .apply(tape + k * entries, false, loops, threads);
  }
  for (Index k = firsts.size() - 1, end = count; k >= 0; end = firsts[k--]) {
    const Index g = firsts[k];
    Block<T>(levels, blocks, gates.data(), nullptr, g, end, loops.lanes)
        .pull(input(k), cotangent, &transposed[g], sources ? sources + rows[g] : nullptr,
              slopes + (starts[g] - matrices), loops, threads);
  }
}

template void pull_blocks(const float*, float*, const Sizes&, const Blocks&, const float*, const float*, float*,
                          float*, const Loops<float>&, const Threads&);
template void pull_blocks(const double*, double*, const Sizes&, const Blocks&, const double*, const double*,
                          double*, double*, const Loops<double>&, const Threads&);
template void apply_blocks(float*, const Sizes&, const Blocks&, const float*, float*, const Loops<float>&,
                           const Threads&);
template void apply_blocks(double*, const Sizes&, const Blocks&, const double*, double*,
                           const Loops<double>&, const Threads&);

}  // namespace jaxspread
