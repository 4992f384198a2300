// The linear solve of front/stationary.py, for CPUs. That file explains the system, and holds
// the XLA twin against which this is tested.
#pragma once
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
bool solve_front(const FrontSystem& system, double* values);

}  // namespace jaxspread
