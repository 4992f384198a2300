// Sweeps over a matrix-product state. Their twins, in methods/mps/chain.py and contractions.py,
// explain the arrays.
#pragma once
#include <string>

#include "work.h"

namespace jaxspread {

// The cores are (sites, depth, bond, bond), of which those from `low` to `high` count.
struct Window {
  Index sites, depth, bond, low, high, reverse;

  bool valid() const { return 0 <= low && low <= high && high < sites && depth > 0 && bond > 0; }
  Index along(Index step) const { return reverse ? high - step : low + step; }
  Index core_size() const { return depth * bond * bond; }
};

enum Role : Index { kMove, kGate, kSwap };

// `table` and `probe` are places in the numbers of a sweep, and the table has `entries` matrices.
struct Kind {
  Index role, here, following, table, entries, probe;
};

// `numbers` begins with the one-site matrices, each (depth, depth).
template <typename T>
struct Sweep {
  const std::int32_t *kind, *entry;
  const Kind* kinds;
  Index kind_count;
  const T* numbers;
  Index number_count;
  const T* identity;  // The true weight of the identity string, or null.
};

template <typename T>
std::string check_sweep(const Window&, const Sweep<T>&);

// Returns the discarded weight.
template <typename T>
T run_sweep(const Window&, const Sweep<T>&, T* cores, T& exponent, const Loops<T>&);

// The two loops of `Around`. `ends` gets the sum and its exponent with `ahead`, then with `behind`.
template <typename T>
void sum_around(const Window&, const T* cores, const T* behind, const T* ahead, T* values, T* exponents, T* ends);

}  // namespace jaxspread
