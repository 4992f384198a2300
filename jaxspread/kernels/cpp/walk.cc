#include "walk.h"

#include <algorithm>
#include <cmath>
#include <complex>
#include <cstring>
#include <numeric>
#include <random>
#include <vector>

namespace jaxspread {
namespace {

constexpr double kCounts = 0x1p30;  // What the counts of weighted strings add up to.
constexpr int kClasses = 128;

// Four classes for each doubling of the cost: its exponent and two more bits.
int class_of(std::int32_t cost) {
  const float value = cost + 1;
  std::int32_t bits;
  std::memcpy(&bits, &value, sizeof bits);
  return (bits >> 21) - 4 * 127;
}

// Walker's alias table for each row of a matrix.
struct Table {
  int bits = 1, levels;
  std::vector<Alias> cells;
  std::vector<float> gains;  // The logarithm of each row's sum.
  bool lossy = false, creates;  // It creates if the identity becomes other strings.

  Table(const double* matrix, Index first, Index second) : levels(second) {
    const Index size = first * second;
    while (Index{1} << bits < size) ++bits;
    for (Index row = 0; row < size; ++row) add_row(matrix + row * size, size);
    creates = std::any_of(matrix + 1, matrix + size, [](double chance) { return chance > 0; });
  }

  void add_row(const double* chances, Index size) {
    const Index width = Index{1} << bits;
    const double total = std::accumulate(chances, chances + size, 0.0);
    gains.push_back(total > 0 ? std::log(total) : -1e20), lossy |= std::abs(total - 1) > 1e-6;
    std::vector<double> share(width);
    std::vector<Index> light, heavy, other(width);
    for (Index p = 0; p < width; ++p) {
      share[p] = p < size && total > 0 ? std::max(chances[p], 0.0) * width / total : 0;
      (share[p] < 1 ? light : heavy).push_back(p);
    }
    std::fill(other.begin(), other.end(), std::max_element(share.begin(), share.end()) - share.begin());
    while (!light.empty() && !heavy.empty()) {
      const Index small = light.back(), large = heavy.back();
      light.pop_back(), other[small] = large, share[large] -= 1 - share[small];
      if (share[large] < 1) heavy.pop_back(), light.push_back(large);
    }
    for (Index p = 0; p < width; ++p) {
      const Index above = share[p] < 1 ? other[p] : p;
      auto bytes = [&](Index pair) { return std::uint32_t(pair / levels | pair % levels << 8); };
      const double threshold = share[p] < 1 ? std::max(share[p], 0.0) * 0x1p32 : 0;
      cells.push_back({std::uint32_t(threshold), bytes(p) | bytes(above) << 16});
    }
  }
};

class Population {
 public:
  Population(const Walk& walk, std::uint8_t* state, Index samples, std::uint64_t seed, const WalkLoops& loops)
      : walk_(walk), loops_(loops), state_(state), samples_(samples), random_(seed), offsets_{0},
        reached_(walk.sites), blank_(samples), found_(3 * samples), counts_(samples, 1) {
    for (auto& row : generators_.words) std::generate(row, row + 16, [&] { return std::uint32_t(random_()); });
    const double* matrix = walk.matrices;
    for (const Index* shape = walk.shapes; shape < walk.shapes + 2 * walk.matrix_count; shape += 2) {
      tables_.emplace_back(matrix, shape[0], shape[1]);
      matrix += shape[0] * shape[1] * shape[0] * shape[1];
    }
    for (Index site = 0; site < walk.sites; ++site) offsets_.push_back(offsets_[site] + walk.levels[site]);
    if (!weighting_.survival) return;
    for (Index k = 0; k < offsets_.back(); ++k) {
      logarithms_.push_back(weighting_.survival[k] > 0 ? std::log(weighting_.survival[k]) : -1e20);
    }
    gains_.resize(samples), costs_.resize(samples), weights_.resize(samples);
    std::fill(reached_.begin(), reached_.end(), true);
    set_weights(0, weighting_.first);
  }

  void apply_layer(Index phase) {
    if (walk_.shuffled) return pair_at_random();
    for (Index g = phase ? walk_.ends[phase - 1] : 0; g < walk_.ends[phase]; ++g) {
      const Index *gate = walk_.gates + 3 * g, other = gate[gate[1] >= 0];
      const Table& table = tables_[gate[2]];
      if (!reached_[gate[0]] && !reached_[other] && !table.creates) continue;
      std::uint8_t *first = row(gate[0]), *second = gate[1] < 0 ? blank_.data() : row(other);
      for (Index k = 0; table.lossy && k < Index(gains_.size()); ++k) gains_[k] += table.gains[first[k] * table.levels + second[k]];
      loops_.gate(first, second, samples_, table.cells.data(), table.levels, table.bits, generators_);
      reached_[gate[0]] = reached_[other] = true;
    }
  }

  // Apply the noise, drop the newborn that stayed small, and turn the weights into counts.
  void weigh(Index time, double* scale) {
    std::fill(costs_.begin(), costs_.end(), 0);
    const Index newborn = time ? weighting_.newborn : 0, kept = samples_ - newborn;
    std::int32_t* size = found_.data();
    std::fill_n(size, newborn, 0);
    for (Index site = 0; site < walk_.sites; ++site) {
      for (Index level = 1; reached_[site] && level < walk_.levels[site]; ++level) {
        const Index at = offsets_[site] + level;
        loops_.damp(row(site), samples_, level, time ? logarithms_[at] : 0, weighting_.costs[at], gains_.data(), costs_.data());
      }
      const std::uint8_t* levels = row(site) + kept;
      for (Index k = 0; k < newborn; ++k) size[k] += levels[k] != 0;
    }
    for (Index k = 0; k < newborn; ++k) weights_[kept + k] *= size[k] > weighting_.small;
    float top = -1e19f;
    for (Index k = 0; k < samples_; ++k) top = weights_[k] > 0 && gains_[k] > top ? gains_[k] : top;
    double total = 0, squares = 0;
    for (Index k = 0; k < samples_; ++k) total += weights_[k] *= std::exp(std::min(gains_[k] - top, 0.0f));
    const double factor = total > 1e-290 ? 1 / total : 0;
    unit_ = factor > 0 ? unit_ + top + std::log(total) : -INFINITY;
    for (Index k = 0; k < samples_; ++k) {
      weights_[k] *= factor, squares += weights_[k] * weights_[k];
      counts_[k] = std::int32_t(weights_[k] * kCounts + 0.5), gains_[k] = 0;
    }
    scale[0] = unit_, scale[1] = squares;
  }

  // Systematic resampling, and then the strings that are born before layer `time`.
  void renew(Index time) {
    const Index newborn = weighting_.newborn, kept = samples_ - newborn;
    if (unit_ > -INFINITY) resample(kept);
    for (Index site = 0; site < walk_.sites; ++site) {
      const std::uint8_t* born = weighting_.born + ((time - 1) * walk_.sites + site) * newborn;
      std::copy_n(born, newborn, row(site) + kept);
      reached_[site] = reached_[site] || std::any_of(born, born + newborn, [](auto level) { return level; });
    }
    set_weights(kept, weighting_.born_weights + (time - 1) * newborn);
  }

  void tally(Index time, const Tallies& out) {
    const Index sites = walk_.sites;
    const Survey survey{found_.data(), found_.data() + samples_, found_.data() + 2 * samples_};
    const std::int32_t all = std::accumulate(counts_.begin(), counts_.end(), 0);
    std::fill(found_.begin(), found_.end(), 0);
    for (Index site = 0; site < sites; ++site) {
      std::int32_t* counts = out.levels + time * offsets_[sites] + offsets_[site];
      counts[0] = all;
      for (Index level = 1; (reached_[site] || time == 0) && level < walk_.levels[site]; ++level) {
        counts[0] -= counts[level] = loops_.count(row(site), samples_, level, counts_.data());
      }
      // A weighted string may be there although its count is rounded to zero.
      reached_[site] = counts[0] < all || (weighting_.survival && reached_[site] &&
                                           std::any_of(row(site), row(site) + samples_, [](auto level) { return level; }));
      if (reached_[site]) loops_.survey(row(site), samples_, site, survey);
    }
    for (Index k = 0; k < samples_; ++k) {
      const std::int32_t count = counts_[k], ended = survey.size[k] ? count : 0;
      out.sizes[time * (sites + 1) + survey.size[k]] += count;
      out.right[time * sites + survey.right[k]] += ended, out.left[time * sites + survey.left[k]] += ended;
    }
    for (int mark = 0; mark < 2; ++mark) {
      if (walk_.marks[mark] == time) std::copy_n(survey.right, samples_, out.marked + mark * samples_);
    }
    for (Index k = 0; walk_.probe_count && k < samples_; ++k) {
      std::complex<double> product = 1;
      for (const Index* site = walk_.probed; site < walk_.probed + walk_.probe_count; ++site) {
        const double* phase = walk_.phases + 2 * (offsets_[*site] + row(*site)[k]);
        product *= std::complex<double>(phase[0], phase[1]);
      }
      const double value = 1 - product.real();
      out.probe[2 * time] += value * counts_[k], out.probe[2 * time + 1] += value * value * counts_[k];
    }
  }

 private:
  std::uint8_t* row(Index site) const { return state_ + site * samples_; }
  double uniform() { return (random_() >> 11) * 0x1p-53; }

  // Give the strings from `begin` on the weights with these logarithms.
  void set_weights(Index begin, const double* logarithms) {
    const double top = std::accumulate(logarithms, logarithms + samples_ - begin, unit_, [](double a, double b) { return std::max(a, b); });
    if (top == -INFINITY) return std::fill(weights_.begin(), weights_.end(), 0.0);
    const double factor = std::exp(unit_ - top);
    for (Index k = 0; k < samples_; ++k) weights_[k] = k < begin ? weights_[k] * factor : std::exp(logarithms[k - begin] - top);
    unit_ = top;
  }

  void resample(Index kept) {
    double shares[kClasses] = {}, each[kClasses], mean = 0, tilted = 0, cheap = 0, wanted = 0;
    for (Index k = 0; k < samples_; ++k) shares[costs_[k] = class_of(costs_[k])] += weights_[k];
    for (int c = 0; c < kClasses; ++c) shares[c] = shares[c] > 1e-200 ? shares[c] : 0, mean += c * shares[c];
    for (int c = 0; c < kClasses; ++c) {
      each[c] = shares[c] > 0 ? shares[c] * std::exp2(weighting_.allocation[0] * std::max(mean - c, 0.0) / 4) : 0;
      tilted += each[c], cheap += shares[c] > 0 && c <= mean;
    }
    for (int c = 0; c < kClasses; ++c) {
      wanted += each[c] = each[c] / tilted + (shares[c] > 0 && c <= mean ? weighting_.allocation[1] / cheap : 0);
    }
    for (int c = 0; c < kClasses; ++c) each[c] = shares[c] > 0 ? each[c] / shares[c] * kept / wanted : 0;
    std::int32_t *vacant = found_.data(), *copied = vacant + samples_;
    Index vacancies = 0, copies = 0, placed = 0;
    double position = uniform();
    for (Index k = 0; k < samples_; ++k) {
      position += weights_[k] * each[costs_[k]];
      const Index next = std::min(Index(position), kept), stays = k < kept;
      vacant[vacancies] = k, vacancies += stays && next == placed;
      for (Index more = placed + stays; more < next; ++more) copied[copies++] = k;
      weights_[k] = next > placed ? 1 / each[costs_[k]] : 0, placed = next;
    }
    for (Index k = 0; k < copies; ++k) weights_[vacant[k]] = weights_[copied[k]];
    for (Index site = 0; site < walk_.sites; ++site) {
      std::uint8_t* levels = row(site);
      for (Index k = 0, count = reached_[site] ? copies : 0; k < count; ++k) levels[vacant[k]] = levels[copied[k]];
    }
  }

  // Each string draws its own pairing, for the circuit's first matrix.
  void pair_at_random() {
    const Index sites = walk_.sites, pairs = sites / 2;
    std::vector<Index> order(sites);
    std::vector<std::uint8_t> column(sites);
    std::iota(order.begin(), order.end(), 0);
    for (Index k = 0; k < samples_; ++k) {
      for (Index j = sites - 1; j > 0; --j) std::swap(order[j], order[Index(uniform() * (j + 1))]);
      for (Index j = 0; j < sites; ++j) column[j] = row(order[j])[k];
      for (Index j = 0; tables_[0].lossy && !gains_.empty() && j < pairs; ++j) {
        gains_[k] += tables_[0].gains[column[j] * tables_[0].levels + column[pairs + j]];
      }
      loops_.gate(&column[0], &column[pairs], pairs, tables_[0].cells.data(), tables_[0].levels, tables_[0].bits, generators_);
      for (Index j = 0; j < sites; ++j) row(order[j])[k] = column[j];
    }
    std::fill(reached_.begin(), reached_.end(), true);
  }

  const Walk& walk_;
  const Weighting& weighting_ = walk_.weighting;
  const WalkLoops loops_;
  std::uint8_t* state_;
  Index samples_;
  std::mt19937_64 random_;
  Generators generators_;
  std::vector<Table> tables_;
  std::vector<Index> offsets_;
  std::vector<bool> reached_;
  std::vector<std::uint8_t> blank_;
  std::vector<std::int32_t> found_, counts_, costs_;
  std::vector<float> gains_, logarithms_;
  std::vector<double> weights_;  // In units of exp(unit_).
  double unit_ = -INFINITY;
};

}  // namespace

std::string check_walk(const Walk& walk) {
  Index entries = 0;
  for (Index k = 0; k < walk.matrix_count; ++k) {
    const Index first = walk.shapes[2 * k], second = walk.shapes[2 * k + 1];
    if (first < 1 || second < 1 || first > 256 || second > 256) return "a site needs from 1 to 256 levels";
    entries += first * second * first * second;
  }
  if (entries != walk.matrix_entries) return "the matrices do not match their shapes";
  for (const Index* gate = walk.gates; gate < walk.gates + 3 * walk.gate_count; gate += 3) {
    if (gate[0] < 0 || gate[0] >= walk.sites || gate[1] < -1 || gate[1] >= walk.sites || gate[0] == gate[1] ||
        gate[2] < 0 || gate[2] >= walk.matrix_count) {
      return "a gate's site or matrix is out of range";
    }
    const Index* shape = walk.shapes + 2 * gate[2];
    if (shape[0] != walk.levels[gate[0]] || shape[1] != (gate[1] < 0 ? 1 : walk.levels[gate[1]])) {
      return "a matrix does not match the levels of its sites";
    }
  }
  auto fits = [&](Index levels) { return walk.matrix_count && levels == walk.shapes[0] && levels == walk.shapes[1]; };
  return walk.shuffled && !std::all_of(walk.levels, walk.levels + walk.sites, fits) ? "random pairs need equal levels" : "";
}

void run_walk(const Walk& walk, std::uint8_t* state, Index samples, std::uint64_t seed, const Tallies& out,
              const WalkLoops& loops, const std::function<void()>& poll) {
  Population population(walk, state, samples, seed, loops);
  for (Index time = 0; time <= walk.steps; ++time) {
    poll();
    if (time && walk.weighting.survival) population.renew(time);
    if (time) population.apply_layer((time - 1) % walk.period);
    if (walk.weighting.survival) population.weigh(time, out.scale + 2 * time);
    population.tally(time, out);
  }
}

}  // namespace jaxspread
