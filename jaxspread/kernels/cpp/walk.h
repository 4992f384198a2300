// A population of strings that walks through a circuit. sampling/walk.py explains the arrays, and
// holds the XLA twin.
#pragma once
#include <functional>
#include <string>

#include "work.h"

namespace jaxspread {

struct Walk {
  Index sites, steps, period, gate_count, matrix_count, matrix_entries, probe_count, shuffled, marks[2];
  const Index* levels;
  const Index* ends;    // Layer t of the period ends before this gate.
  const Index* gates;   // Two sites and a matrix for each gate. The second site may be -1.
  const Index* shapes;  // The levels of both sites for each matrix.
  const double* matrices;
  const double* survival;  // Null, or a factor for each level of each site.
  const Index* probed;     // Sites.
  const double* phases;    // A complex number for each level of each site.
};

// All but `marked` have a row for each time.
struct Tallies {
  std::int32_t *levels, *right, *left, *sizes;
  double *probe, *survival;
  std::int32_t* marked;
};

std::string check_walk(const Walk& walk);

// `state` has a row of levels for each site. The tallies must start at zero. `poll` is called
// before each layer, and may end the walk by throwing.
void run_walk(const Walk& walk, std::uint8_t* state, Index samples, std::uint64_t seed, const Tallies& out,
              const WalkLoops& loops, const std::function<void()>& poll);

}  // namespace jaxspread
