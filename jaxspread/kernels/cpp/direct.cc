// The entry points that kernels/host.py calls on NumPy arrays, with no XLA and so no compilation.
// Each returns null, or the reason for a refusal. The caller vouches for the sizes of its arrays.
#include <atomic>
#include <system_error>
#include <thread>

#ifdef JAXSPREAD_X86
#include <xmmintrin.h>
#endif

#include "arrays.h"
#include "front.h"
#include "walk.h"

namespace jaxspread {

struct Machine {
  Index itemsize, instruction_set, workers;
  const std::atomic<Index>* stop;  // Another thread sets it to end a call early.
};

// A state of `rows` by `columns`, over `sites` sites with `levels`.
struct State {
  void* values;
  Index rows, columns, sites;
  const Index* levels;
};

// `sites` has two entries for each gate. The matrices follow one another.
struct Gates {
  Index count, entries;
  const Index* sites;
  const void* matrices;
};

namespace {

// Subnormal numbers take a hundred times as long. XLA flushes them to zero too.
struct FlushToZero {
#ifdef JAXSPREAD_X86
  const unsigned before = _mm_getcsr();
  FlushToZero() { _mm_setcsr(before | 0x8040); }
  ~FlushToZero() { _mm_setcsr(before); }
#endif
};

struct Stopped {};

std::function<void()> poll_of(const Machine& machine) {
  return [stop = machine.stop] {
    if (*stop) throw Stopped{};
  };
}

Threads start_threads(const Machine& machine, Index entries) {
  const int workers = std::clamp<Index>(2 * entries / kParallelEntries, 1, std::max<Index>(1, machine.workers));
  return {workers, [workers, stop = machine.stop](Index tasks, const std::function<void(Index, int)>& body) {
            std::atomic<Index> next{0};
            auto work = [&](int worker) {
              [[maybe_unused]] const FlushToZero flush;
              for (Index task; !*stop && (task = next++) < tasks;) body(task, worker);
            };
            std::vector<std::thread> others;
            try {
              for (int worker = 1; worker < std::min<Index>(workers, tasks); ++worker) others.emplace_back(work, worker);
            } catch (const std::system_error&) {  // The threads that did start take all the tasks.
            }
            work(0);
            for (std::thread& other : others) other.join();
            if (*stop) throw Stopped{};
          }};
}

template <typename Body>
const char* guarded(const Machine& machine, Body body) {
  thread_local std::string why;
  if (machine.instruction_set > best_instruction_set()) return "this CPU lacks the instruction set that was asked for";
  try {
    why = machine.itemsize == 4 ? body(float{}) : body(double{});
  } catch (const std::bad_alloc&) {
    return "out of memory";
  } catch (const Stopped&) {
    return "the call was stopped";
  }
  return why.empty() ? nullptr : why.c_str();
}

// Writes the total, and then the sum for each level of each site.
template <typename T>
void site_sums(const State& state, double* out, const Loops<T>& loops, const Threads& threads) {
  std::vector<double> sums = margins_of(static_cast<const T*>(state.values), state.rows, state.columns, loops, threads);
  double* rest = sums.data();
  *out++ = std::accumulate(rest, rest + state.rows, 0.0);
  for (Index site = 0, length = state.rows; site < state.sites; ++site) {
    if (length == 1) rest = sums.data() + state.rows, length = state.columns;
    length /= state.levels[site];
    for (Index level = 0; level < state.levels[site]; ++level) {
      const double* part = rest + level * length;
      *out++ = std::accumulate(part, part + length, 0.0);
      for (Index k = 0; level && k < length; ++k) rest[k] += part[k];
    }
  }
}

}  // namespace
}  // namespace jaxspread

#pragma GCC visibility push(default)
using namespace jaxspread;

extern "C" const char* jaxspread_run_layer(const Machine* machine, const State* state, const Gates* gates) {
  return guarded(*machine, [&](auto zero) -> std::string {
    using T = decltype(zero);
    const std::vector<Index> levels(state->levels, state->levels + state->sites);
    const Index entries = state->rows * state->columns;
    const auto layer = placements(gates->sites, gates->count);
    if (auto why = check_layer(levels, layer, entries, gates->entries); !why.empty()) return why;
    apply_layer(static_cast<T*>(state->values), levels, layer, static_cast<const T*>(gates->matrices),
                loops_for<T>(machine->instruction_set), start_threads(*machine, entries));
    return "";
  });
}

extern "C" const char* jaxspread_run_blocks(const Machine* machine, const State* state, const Gates* gates,
                                            const Index* cuts, void* marginals) {
  return guarded(*machine, [&](auto zero) -> std::string {
    using T = decltype(zero);
    const std::vector<Index> levels(state->levels, state->levels + state->sites);
    const Index entries = state->rows * state->columns;
    const Blocks blocks{placements(gates->sites, gates->count), {cuts, cuts + gates->count}};
    if (auto why = check_blocks(levels, blocks, entries, gates->entries); !why.empty()) return why;
    apply_blocks(static_cast<T*>(state->values), levels, blocks, static_cast<const T*>(gates->matrices),
                 static_cast<T*>(marginals), loops_for<T>(machine->instruction_set), start_threads(*machine, entries));
    return "";
  });
}

extern "C" const char* jaxspread_run_sums(const Machine* machine, const State* state, double* sums) {
  return guarded(*machine, [&](auto zero) -> std::string {
    site_sums(*state, sums, loops_for<decltype(zero)>(machine->instruction_set),
              start_threads(*machine, state->rows * state->columns));
    return "";
  });
}

// `count` states follow one another. Each gets its row sums and then its column sums.
extern "C" const char* jaxspread_run_margins(const Machine* machine, const State* state, Index count, double* out) {
  return guarded(*machine, [&](auto zero) -> std::string {
    using T = decltype(zero);
    const Index entries = state->rows * state->columns;
    for (Index k = 0; k < count; ++k) {
      const auto sums = margins_of(static_cast<const T*>(state->values) + k * entries, state->rows, state->columns,
                                   loops_for<T>(machine->instruction_set), start_threads(*machine, entries));
      out = std::copy(sums.begin(), sums.end(), out);
    }
    return "";
  });
}

extern "C" const char* jaxspread_run_spread(const Machine* machine, const State* state, const State* out,
                                            const std::int32_t* rows, const std::int32_t* columns,
                                            const void* row_shares, const void* column_shares) {
  return guarded(*machine, [&](auto zero) -> std::string {
    using T = decltype(zero);
    if (!within(rows, out->rows, state->rows) || !within(columns, out->columns, state->columns)) {
      return "an index of spread is out of range";
    }
    spread_into<T>(static_cast<T*>(out->values), static_cast<const T*>(state->values), state->columns,
                   {out->rows, rows, static_cast<const T*>(row_shares)},
                   {out->columns, columns, static_cast<const T*>(column_shares)},
                   start_threads(*machine, out->rows * out->columns));
    return "";
  });
}

// `count` states follow one another.
extern "C" const char* jaxspread_run_scatter(const Machine* machine, const State* state, Index count,
                                             const std::int32_t* rows, const std::int32_t* columns,
                                             const void* row_table, const void* column_table, double* out) {
  return guarded(*machine, [&](auto zero) -> std::string {
    using T = decltype(zero);
    const Index entries = state->rows * state->columns;
    if (!within(rows, state->rows, state->rows) || !within(columns, state->columns, state->columns)) {
      return "a class of scatter is out of range";
    }
    for (Index k = 0; k < count; ++k) {
      out[k] = scatter_of<T>(static_cast<const T*>(state->values) + k * entries,
                             {state->rows, rows, static_cast<const T*>(row_table)},
                             {state->columns, columns, static_cast<const T*>(column_table)},
                             start_threads(*machine, entries));
    }
    return "";
  });
}

extern "C" const char* jaxspread_run_front(const Machine* machine, const double* rates, const double* bulk,
                                           Index levels, Index order, double scale, Index transposed,
                                           double* values, Index length, Index* failed) {
  return guarded(*machine, [&](auto) -> std::string {
    if (!length || length != density_length(levels, order)) return "the density does not match its order";
    const Index pairs = levels * levels;
    *failed = !solve_front({{rates, rates + pairs * pairs}, {bulk, bulk + levels}, scale, order, transposed != 0}, values,
                           poll_of(*machine));
    return "";
  });
}

extern "C" const char* jaxspread_run_walk(const Machine* machine, const Walk* walk, std::uint8_t* state,
                                          Index samples, std::uint64_t seed, const Tallies* out) {
  return guarded(*machine, [&](auto) -> std::string {
    if (auto why = check_walk(*walk); !why.empty()) return why;
    run_walk(*walk, state, samples, seed, *out, loops_for<double>(machine->instruction_set).walk, poll_of(*machine));
    return "";
  });
}
#pragma GCC visibility pop
