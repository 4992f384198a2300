// The linear solve of front/stationary.py, for CPUs. That file explains the system, and holds
// the XLA twin against which this is tested.
#pragma once
#include "work.h"

namespace jaxspread {

struct FrontSystem {
  double rates[4][4];
  double scale;
  double identity_share;  // Of a site in the bulk: 1 / q^2.
  Index size;             // 2^order, with an even order. A density has twice as many entries.
  bool transposed;
};

// Overwrites the right-hand side with the solution. Returns false if the solve failed.
bool solve_front(const FrontSystem& system, double* values);

}  // namespace jaxspread
