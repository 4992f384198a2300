#include "chain.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <vector>

#include "tiles.h"

namespace jaxspread {
namespace {

template <typename T>
T dot(const T* a, const T* b, Index count) {
  T parts[8] = {};
  Index k = 0;
  for (; k + 8 <= count; k += 8) {
    for (int j = 0; j < 8; ++j) parts[j] += a[k + j] * b[k + j];
  }
  for (; k < count; ++k) parts[0] += a[k] * b[k];
  return ((parts[0] + parts[1]) + (parts[2] + parts[3])) + ((parts[4] + parts[5]) + (parts[6] + parts[7]));
}

// The e with |value| / 2^e from 1/2 to 1, or 0.
template <typename T>
int magnitude(T value) {
  int exponent = 0;
  if (std::isnormal(value)) std::frexp(value, &exponent);
  return exponent;
}

template <typename T>
void scale_down(T* values, Index count, int exponent) {
  const T factor = std::ldexp(T{1}, -exponent);
  for (Index k = 0; exponent && k < count; ++k) values[k] *= factor;
}

template <typename T>
class Sweeper {
 public:
  Sweeper(const Window& window, const Sweep<T>& sweep, const Loops<T>& loops)
      : sweep_(sweep), loops_(loops), depth_(window.depth), bond_(window.bond), square_(bond_ * bond_),
        pair_(depth_ * depth_ * square_), mixed_(pair_), block_(pair_), basis_(depth_ * square_), guess_(basis_),
        kept_(basis_), memory_(2 * (depth_ * bond_ + 1) * (bond_ + kMaxLanes) * sizeof(T) / sizeof(Line) + 1) {}

  const T* single(Index entry) const {
    return sweep_.numbers + std::clamp<Index>(entry, 0, sweep_.kinds[0].entries - 1) * depth_ * depth_;
  }

  // Leaves an isometry in `centre` and the norm in `following`. Returns the discarded share.
  T step(const Kind& kind, Index entry, T* centre, T* following) {
    const bool swaps = kind.role == kSwap;
    const Index first = swaps ? kind.following : kind.here, second = swaps ? kind.here : kind.following;
    const T lost = kind.role == kMove ? move(kind, entry, centre, following) : split(kind, entry, centre, following, first, second);
    for (Index level = 0; level < first; ++level) {
      for (Index a = 0; a < bond_; ++a) {
        for (Index b = 0; b < bond_; ++b) centre[level * square_ + b * bond_ + a] = basis_[level * square_ + a * bond_ + b];
      }
    }
    std::fill(centre + first * square_, centre + depth_ * square_, T{});
    std::fill(following + second * square_, following + depth_ * square_, T{});
    return lost;
  }

 private:
  void times(Index rows, Index inner, Index columns, const T* a, const T* b, T* out) const {
    loops_.product({rows, inner, columns, a, inner, 1, b, columns, out, columns});
  }

  void transposed_times(Index rows, Index inner, Index columns, const T* a, const T* b, T* out) const {
    loops_.product({rows, inner, columns, a, 1, rows, b, columns, out, columns});
  }

  void orthonormalise(T* matrix, Index rows) { loops_.orthonormalise(matrix, rows, bond_, reinterpret_cast<T*>(memory_.data())); }

  T move(const Kind& kind, Index entry, const T* centre, T* following) {
    const Index rows = kind.here * bond_;
    loops_.product({kind.here, kind.here, square_, single(entry), 1, depth_, centre, square_, block_.data(), square_});
    std::copy_n(block_.data(), rows * bond_, basis_.data());
    orthonormalise(basis_.data(), rows);
    transposed_times(bond_, rows, bond_, basis_.data(), block_.data(), guess_.data());
    for (Index t = 0; t < kind.following; ++t) times(bond_, bond_, bond_, guess_.data(), following + t * square_, &kept_[t * square_]);
    std::copy_n(kept_.data(), kind.following * square_, following);
    return 0;
  }

  T split(const Kind& kind, Index entry, const T* centre, T* following, Index first, Index second) {
    const Index pairs = first * second, rows = first * bond_, columns = second * bond_;
    for (Index s = 0; s < kind.here; ++s) {
      for (Index t = 0; t < kind.following; ++t) {
        T* out = kind.role == kSwap ? &mixed_[(t * kind.here + s) * square_] : &pair_[(s * kind.following + t) * square_];
        times(bond_, bond_, bond_, centre + s * square_, following + t * square_, out);
      }
    }
    std::copy_n(sweep_.numbers + kind.probe, columns * bond_, guess_.data());
    if (kind.role == kGate) {
      const T* matrix = sweep_.numbers + kind.table + std::clamp<Index>(entry, 0, kind.entries - 1) * pairs * pairs;
      transposed_times(pairs, pairs, square_, matrix, pair_.data(), mixed_.data());
      for (Index t = 0; t < second; ++t) {
        for (Index c = 0; c < bond_; ++c) {
          T* row = &guess_[t * square_ + c * bond_];
          for (Index b = 0; b < bond_; ++b) row[b] = row[b] / 64 + following[t * square_ + b * bond_ + c];
        }
      }
    }
    for (Index u = 0; u < first; ++u) {
      for (Index v = 0; v < second; ++v) {
        for (Index a = 0; a < bond_; ++a) {
          std::copy_n(&mixed_[(u * second + v) * square_ + a * bond_], bond_, &block_[(u * bond_ + a) * columns + v * bond_]);
        }
      }
    }
    for (int rounds = kind.role == kSwap || pairs > 4 ? 2 : 1; rounds--;) {
      times(rows, columns, bond_, block_.data(), guess_.data(), basis_.data());
      orthonormalise(basis_.data(), rows);
      if (!rounds) break;
      transposed_times(columns, rows, bond_, block_.data(), basis_.data(), guess_.data());
      orthonormalise(guess_.data(), columns);
    }
    for (Index v = 0; v < second; ++v) {
      loops_.product({bond_, rows, bond_, basis_.data(), 1, bond_, &block_[v * bond_], columns, following + v * square_, bond_});
    }
    using Limits = std::numeric_limits<T>;
    const T before = dot(block_.data(), block_.data(), rows * columns), after = dot(following, following, second * square_);
    return std::max(1 - (after + Limits::min()) / (before + Limits::min()) - 32 * Limits::epsilon(), T{});
  }

  const Sweep<T>& sweep_;
  const Loops<T>& loops_;
  const Index depth_, bond_, square_;
  std::vector<T> pair_, mixed_, block_, basis_, guess_, kept_;
  std::vector<Line> memory_;
};

}  // namespace

template <typename T>
std::string check_sweep(const Window& window, const Sweep<T>& sweep) {
  if (!window.valid() || sweep.kind_count < 1) return "a sweep needs a window within the chain, and some kinds";
  for (const Kind* kind = sweep.kinds; kind < sweep.kinds + sweep.kind_count; ++kind) {
    if (std::min(kind->here, kind->following) < 1 || std::max(kind->here, kind->following) > window.depth ||
        kind->role < kMove || kind->role > kSwap || std::min(kind->table, kind->probe) < 0 || kind->entries < 1) {
      return "a kind does not fit the chain";
    }
    const Index side = kind->role == kMove ? window.depth : kind->role == kGate ? kind->here * kind->following : 0;
    const Index probed = kind->role == kMove ? 0 : kind->role == kGate ? kind->following : kind->here;
    if (std::max(kind->table + kind->entries * side * side, kind->probe + probed * window.bond * window.bond) > sweep.number_count) {
      return "a kind's matrices lie beyond the numbers";
    }
  }
  return sweep.kinds[0].role == kMove ? "" : "the first kind must be a move";
}

template <typename T>
T run_sweep(const Window& window, const Sweep<T>& sweep, T* cores, T& exponent, const Loops<T>& loops) {
  const Index bond = window.bond, depth = window.depth, size = window.core_size(), last = window.high - window.low;
  Sweeper<T> sweeper(window, sweep, loops);
  std::vector<T> empty(bond), next(bond), end(depth * bond);
  T discarded = 0;
  empty[0] = 1;
  for (Index step = 0; step < last; ++step) {
    const Index here = window.along(step);
    T *centre = cores + here * size, *following = cores + window.along(step + 1) * size;
    const Kind& kind = sweep.kinds[std::clamp<Index>(sweep.kind[here], 0, sweep.kind_count - 1)];
    discarded += sweeper.step(kind, sweep.entry[here], centre, following);
    const int shift = magnitude(dot(following, following, size)) >> 1;
    scale_down(following, size, shift), exponent += shift;
    for (Index b = 0; sweep.identity && b < bond; ++b) next[b] = dot(centre + b * bond, empty.data(), bond);
    empty.swap(next);
  }
  T* centre = cores + window.along(last) * size;
  const T* matrix = sweeper.single(sweep.entry[window.along(last)]);
  for (Index s = 0; s < depth; ++s) {
    for (Index u = 0; u < depth; ++u) {
      for (Index a = 0; a < bond; ++a) end[u * bond + a] += centre[(s * bond + a) * bond] * matrix[s * depth + u];
    }
  }
  if (sweep.identity) {
    const int power = std::isfinite(exponent) ? std::clamp<T>(-exponent, -30000, 30000) : 0;
    const T excess = dot(end.data(), empty.data(), bond) - std::ldexp(*sweep.identity, power);
    for (Index a = 0; a < bond; ++a) end[a] -= excess * empty[a];
  }
  std::fill_n(centre, size, T{});
  for (Index u = 0; u < depth; ++u) std::copy_n(&end[u * bond], bond, centre + u * bond * bond);
  return discarded;
}

template <typename T>
void sum_around(const Window& window, const T* cores, const T* behind, const T* ahead, T* values, T* exponents, T* ends) {
  const Index bond = window.bond, depth = window.depth, count = window.high - window.low + 1;
  std::vector<T> opened(count * depth * bond), vector(bond), next(bond);
  std::fill_n(values, window.sites * depth, T{}), std::fill_n(exponents, window.sites, T{});
  for (const bool inwards : {true, false}) {
    T exponent = 0;
    std::fill(vector.begin(), vector.end(), T{}), vector[0] = 1;
    for (Index done = 0; done < count; ++done) {
      const Index step = inwards ? count - 1 - done : done, here = window.along(step);
      std::fill(next.begin(), next.end(), T{});
      for (Index level = 0; level < depth; ++level) {
        T* row = &opened[(step * depth + level) * bond];
        const T* core = cores + (here * depth + level) * bond * bond;
        const T factor = (inwards ? ahead : behind)[here * depth + level];
        if (!inwards) values[here * depth + level] = dot(row, vector.data(), bond);
        for (Index a = 0; a < bond; ++a) {
          if (inwards) next[a] += factor * (row[a] = dot(core + a * bond, vector.data(), bond));
          const T weight = factor * vector[a];
          for (Index b = 0; !inwards && weight != 0 && b < bond; ++b) next[b] += weight * core[a * bond + b];
        }
      }
      T largest = 0;
      for (T entry : next) largest = std::max(largest, std::abs(entry));
      exponents[here] += exponent, exponent += magnitude(largest);
      scale_down(next.data(), bond, magnitude(largest)), vector.swap(next);
    }
    *ends++ = vector[0], *ends++ = exponent;
  }
}

#define JAXSPREAD_FOR(T)                                                              \
  template std::string check_sweep(const Window&, const Sweep<T>&);                   \
  template T run_sweep(const Window&, const Sweep<T>&, T*, T&, const Loops<T>&);      \
  template void sum_around(const Window&, const T*, const T*, const T*, T*, T*, T*);
JAXSPREAD_FOR(float)
JAXSPREAD_FOR(double)

}  // namespace jaxspread
