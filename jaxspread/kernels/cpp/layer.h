// Gates on a state, in place. Nothing here knows about XLA.
#pragma once
#include <functional>
#include <string>
#include <vector>

#include "work.h"

namespace jaxspread {

// A gate on `first` and `second`, or on `first` alone if `second` is -1.
struct Placement {
  Index first, second;
};

inline Index size_of(const Placement& gate, const std::vector<Index>& levels) {
  return levels[gate.first] * (gate.second < 0 ? 1 : levels[gate.second]);
}

inline void mark(const Placement& gate, std::vector<bool>& touched) {
  touched[gate.first] = touched[gate.second < 0 ? gate.first : gate.second] = true;
}

// Calls body(task, worker) once for each task, with worker < workers, and waits for them all.
struct Threads {
  int workers;
  std::function<void(Index tasks, const std::function<void(Index, int)>& body)> run;
};

// Why the gates are not valid for a state and matrices of these sizes, or "" if they are.
std::string check_layer(const std::vector<Index>& levels, const std::vector<Placement>& gates,
                        Index state_entries, Index matrix_entries, bool disjoint = true);

// Sweeps over the state that apply_layer makes.
Index count_passes(const std::vector<Index>& levels, const std::vector<Placement>& gates);

// `matrices` holds the gates' matrices one after another: row = before, column = after.
template <typename T>
void apply_layer(T* state, const std::vector<Index>& levels, const std::vector<Placement>& gates,
                 const T* matrices, const Loops<T>& loops, const Threads& threads);

// Gates in the order of their application. `cuts[g]` is 2 where a block begins, which is one pass
// over the state, 1 where a group begins, which stays in the nearest cache, and else 0.
struct Blocks {
  std::vector<Placement> gates;
  std::vector<Index> cuts;
};

std::string check_blocks(const std::vector<Index>& levels, const Blocks& blocks, Index state_entries,
                         Index matrix_entries);

// Unless `marginals` is null, it gets for each gate the sums over all other sites after that gate.
// They are right only if the rows of every matrix sum to one.
template <typename T>
void apply_blocks(T* state, const std::vector<Index>& levels, const Blocks& blocks, const T* matrices,
                  T* marginals, const Loops<T>& loops, const Threads& threads);

// The reverse-mode derivative of apply_blocks, whose input was `state`. It overwrites `cotangent`, and
// writes the slopes by the matrices. `sources` is null, or the cotangent of the marginals. `tape` has
// room for the input of each block but the first.
template <typename T>
void pull_blocks(const T* state, T* cotangent, const std::vector<Index>& levels, const Blocks& blocks,
                 const T* matrices, const T* sources, T* slopes, T* tape, const Loops<T>& loops,
                 const Threads& threads);

// The sets of indices that a matrix mixes, beyond rounding error. A symmetry makes them several.
template <typename T>
std::vector<std::vector<Index>> sectors_of(const T* matrix, Index size);

// Finds the cheapest form of a matrix. The result points into `storage`.
template <typename T>
Gate<T> prepare_gate(const T* matrix, Index size, std::vector<T>& storage);

}  // namespace jaxspread
