// The linear solve of front/stationary.py, for CPUs. That file explains the system, and holds
// the XLA twin against which this is tested.
#pragma once
#include <functional>
#include <vector>

#include "work.h"

namespace jaxspread {

struct FrontSystem {
  std::vector<double> rates;  // Between pairs of levels, row by row.
  std::vector<double> bulk;   // The share of each level in a scrambled site.
  double scale;
  Index order;
  bool transposed;
};

// The entries of a density, or 0 if there is none with these levels and this order.
Index density_length(Index levels, Index order);

// Overwrites the right-hand side with the solution. Returns false if the solve failed.
// `poll` is called at each step, and may end the solve by throwing.
bool solve_front(const FrontSystem& system, double* values, const std::function<void()>& poll = [] {});

}  // namespace jaxspread
