// A population of strings that walks through a circuit. sampling/walk.py explains the arrays.
#pragma once
#include <functional>
#include <string>

#include "work.h"

namespace jaxspread {

// What a walk with weights needs besides. sampling/resampling.py explains it, and is the twin.
struct Weighting {
  Index newborn, small;        // The last `newborn` strings are born afresh before each layer.
  const double* survival;      // Null if strings have no weights. Else one for each level of each site.
  const Index* costs;          // Likewise.
  const double* allocation;    // The power and the even share.
  const double* first;         // The logarithm of each first string's weight.
  const std::uint8_t* born;    // (layer, site, newborn)
  const double* born_weights;  // (layer, newborn), as logarithms.
};

struct Walk {
  Index sites, steps, period, gate_count, matrix_count, matrix_entries, probe_count, shuffled, marks[2];
  const Index* levels;
  const Index* ends;    // Layer t of the period ends before this gate.
  const Index* gates;   // Two sites and a matrix for each gate. The second site may be -1.
  const Index* shapes;  // The levels of both sites for each matrix.
  const double* matrices;

  const Index* probed;     // Sites.
  const double* phases;    // A complex number for each level of each site.
  Weighting weighting;
};

// All but `marked` have a row for each time.
struct Tallies {
  std::int32_t *levels, *right, *left, *sizes;
  double *probe, *scale;
  std::int32_t* marked;
};

std::string check_walk(const Walk& walk);

// `state` has a row of levels for each site. The tallies must start at zero. `poll` is called
// before each layer, and may end the walk by throwing.
void run_walk(const Walk& walk, std::uint8_t* state, Index samples, std::uint64_t seed, const Tallies& out,
              const WalkLoops& loops, const std::function<void()>& poll);

}  // namespace jaxspread
