// A layer of gates on a state, in place. Nothing here knows about XLA.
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

// Calls body(task, worker) once for each task, with worker < workers, and waits for them all.
struct Threads {
  int workers;
  std::function<void(Index tasks, const std::function<void(Index, int)>& body)> run;
};

// Why the layer is not valid for a state and matrices of these sizes, or "" if it is.
std::string check_layer(const std::vector<Index>& levels, const std::vector<Placement>& gates,
                        Index state_entries, Index matrix_entries);

// Sweeps over the state that apply_layer makes.
Index count_passes(const std::vector<Index>& levels, const std::vector<Placement>& gates);

// `matrices` holds the gates' matrices one after another: row = before, column = after.
template <typename T>
void apply_layer(T* state, const std::vector<Index>& levels, const std::vector<Placement>& gates,
                 const T* matrices, const Loops<T>& loops, const Threads& threads);

// Finds the cheapest form of a matrix. The result points into `storage`.
template <typename T>
Gate<T> prepare_gate(const T* matrix, Index size, std::vector<T>& storage);

}  // namespace jaxspread
