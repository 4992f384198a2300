// The entry points that XLA calls. Each checks its arguments before it touches memory.
#include <algorithm>
#include <atomic>
#include <cstring>
#include <memory>
#include <numeric>
#include <thread>

#include "arrays.h"
#include "chain.h"
#include "front.h"
#include "xla/ffi/api/ffi.h"

namespace jaxspread {
namespace {

namespace ffi = xla::ffi;
using Integers = ffi::Span<const Index>;
using Buffer = ffi::AnyBuffer;
using Output = ffi::Result<ffi::AnyBuffer>;

// The caller works too, and waits only for tasks that have begun. So a pool that is busy with
// other calls delays nothing and cannot deadlock.
Threads borrow(ffi::ThreadPool& pool, Index entries) {
  const int workers = entries < kParallelEntries ? 1 : std::max<int>(1, pool.num_threads());
  return {workers, [&pool, workers](Index tasks, const std::function<void(Index, int)>& body) {
            struct Progress { std::atomic<Index> next{0}, done{0}; };
            auto progress = std::make_shared<Progress>();
            auto work = [progress, tasks, body = &body](int worker) {
              for (Index task; (task = progress->next++) < tasks; ++progress->done) {
                (*body)(task, worker);
              }
            };
            for (int worker = 1; worker < std::min<Index>(workers, tasks); ++worker) {
              pool.Schedule([work, worker] { work(worker); });
            }
            work(0);
            while (progress->done < tasks) std::this_thread::yield();
          }};
}

ffi::Error refuse(const std::string& why) { return ffi::Error::InvalidArgument("jaxspread: " + why); }

// Calls body with a float or a double, once the checks that all handlers share have passed.
template <typename Body>
ffi::Error dispatch(std::initializer_list<Buffer> buffers, Index instruction_set, Body body) {
  const auto type = buffers.begin()->element_type();
  for (const Buffer& buffer : buffers) {
    if (buffer.element_type() != type) return refuse("the arrays differ in precision");
  }
  if (instruction_set < 0 || instruction_set > best_instruction_set()) {
    return refuse("this CPU lacks the instruction set that was asked for");
  }
  try {
    if (type == ffi::DataType::F32) return body(float{});
    if (type == ffi::DataType::F64) return body(double{});
  } catch (const std::bad_alloc&) {
    return ffi::Error(ffi::ErrorCode::kResourceExhausted, "jaxspread: out of memory");
  }
  return refuse("the arrays must be float32 or float64");
}

template <typename T>
T* data(const Buffer& buffer) { return static_cast<T*>(buffer.untyped_data()); }
Index entries(const Buffer& buffer) { return buffer.element_count(); }

ffi::Error layer(ffi::ThreadPool pool, Buffer state, Buffer matrices, Buffer /*after*/, Output out, Integers levels,
                 Integers sites, Index instruction_set) {
  return dispatch({state, matrices, *out}, instruction_set, [&](auto zero) {
    using T = decltype(zero);
    if (sites.size() % 2) return refuse("sites must come in pairs");
    if (entries(*out) != entries(state)) return refuse("the result must have the state's size");
    const std::vector<Index> sizes(levels.begin(), levels.end());
    const auto gates = placements(sites.begin(), sites.size() / 2);
    const std::string why = check_layer(sizes, gates, entries(state), entries(matrices));
    if (!why.empty()) return refuse(why);
    if (data<T>(*out) != data<T>(state)) std::copy_n(data<T>(state), entries(state), data<T>(*out));
    apply_layer(data<T>(*out), sizes, gates, data<T>(matrices), loops_for<T>(instruction_set),
                borrow(pool, entries(state)));
    return ffi::Error::Success();
  });
}

// `marginals` is empty, or has one entry for each row of each matrix.
ffi::Error blocks(ffi::ThreadPool pool, Buffer state, Buffer matrices, Buffer /*after*/, Output out, Output marginals,
                  Integers levels, Integers sites, Integers cuts, Index instruction_set) {
  return dispatch({state, matrices, *out, *marginals}, instruction_set, [&](auto zero) {
    using T = decltype(zero);
    const std::vector<Index> sizes(levels.begin(), levels.end());
    const Blocks work{placements(sites.begin(), sites.size() / 2), {cuts.begin(), cuts.end()}};
    const std::string why = check_blocks(sizes, work, entries(state), entries(matrices));
    if (!why.empty()) return refuse(why);
    Index rows = 0;
    for (const Placement& gate : work.gates) rows += size_of(gate, sizes);
    if (entries(*out) != entries(state) || (entries(*marginals) && entries(*marginals) != rows)) {
      return refuse("the results do not match the state and the gates");
    }
    if (data<T>(*out) != data<T>(state)) std::copy_n(data<T>(state), entries(state), data<T>(*out));
    apply_blocks(data<T>(*out), sizes, work, data<T>(matrices), entries(*marginals) ? data<T>(*marginals) : nullptr,
                 loops_for<T>(instruction_set), borrow(pool, entries(state)));
    return ffi::Error::Success();
  });
}

ffi::Error pull(ffi::ThreadPool pool, Buffer state, Buffer cotangent, Buffer matrices, Buffer sources, Output out,
                Output slopes, Output tape, Integers levels, Integers sites, Integers cuts, Index instruction_set) {
  return dispatch({state, cotangent, matrices, sources, *out, *slopes, *tape}, instruction_set, [&](auto zero) {
    using T = decltype(zero);
    const std::vector<Index> sizes(levels.begin(), levels.end());
    const Blocks work{placements(sites.begin(), sites.size() / 2), {cuts.begin(), cuts.end()}};
    const std::string why = check_blocks(sizes, work, entries(state), entries(matrices));
    if (!why.empty()) return refuse(why);
    Index rows = 0;
    for (const Placement& gate : work.gates) rows += size_of(gate, sizes);
    const Index later = rows ? std::count_if(cuts.begin() + 1, cuts.end(), [](Index cut) { return cut > 1; }) : 0;
    if (!rows || entries(*tape) != later * entries(state) ||
        entries(cotangent) != entries(state) || entries(*out) != entries(state) ||
        entries(*slopes) != entries(matrices) || (entries(sources) && entries(sources) != rows)) {
      return refuse("a derivative needs gates, a tape, and cotangents that match the state and the gates");
    }
    if (data<T>(*out) != data<T>(cotangent)) std::copy_n(data<T>(cotangent), entries(state), data<T>(*out));
    pull_blocks<T>(data<T>(state), data<T>(*out), sizes, work, data<T>(matrices), entries(sources) ? data<T>(sources) : nullptr,
                   data<T>(*slopes), data<T>(*tape), loops_for<T>(instruction_set), borrow(pool, entries(state)));
    return ffi::Error::Success();
  });
}

ffi::Error margins(ffi::ThreadPool pool, Buffer state, Output row_sums, Output column_sums,
                   Index instruction_set) {
  return dispatch({state, *row_sums, *column_sums}, instruction_set, [&](auto zero) {
    using T = decltype(zero);
    const Index rows = entries(*row_sums), columns = entries(*column_sums);
    const auto shape = state.dimensions();
    if (shape.size() != 2 || shape[0] != rows || shape[1] != columns) {
      return refuse("margins need a matrix, and one sum for each row and column");
    }
    const auto sums = margins_of(data<T>(state), rows, columns, loops_for<T>(instruction_set),
                                 borrow(pool, entries(state)));
    std::copy_n(sums.begin(), rows, data<T>(*row_sums));
    std::copy_n(sums.begin() + rows, columns, data<T>(*column_sums));
    return ffi::Error::Success();
  });
}

ffi::Error spread(ffi::ThreadPool pool, Buffer state, ffi::BufferR1<ffi::S32> rows,
                  ffi::BufferR1<ffi::S32> columns, Buffer row_shares, Buffer column_shares,
                  Output out) {
  return dispatch({state, row_shares, column_shares, *out}, 0, [&](auto zero) {
    using T = decltype(zero);
    const auto from = state.dimensions(), to = out->dimensions();
    const Index height = rows.element_count(), width = columns.element_count();
    if (from.size() != 2 || to.size() != 2 || to[0] != height || to[1] != width ||
        entries(row_shares) != height || entries(column_shares) != width) {
      return refuse("spread needs matrices, and an index and a share for each row and column");
    }
    const std::int32_t *row = rows.typed_data(), *column = columns.typed_data();
    if (!within(row, height, from[0]) || !within(column, width, from[1])) {
      return refuse("an index of spread is out of range");
    }
    spread_into<T>(data<T>(*out), data<T>(state), from[1], {height, row, data<T>(row_shares)},
                   {width, column, data<T>(column_shares)}, borrow(pool, entries(*out)));
    return ffi::Error::Success();
  });
}

ffi::Error scatter(ffi::ThreadPool pool, Buffer state, ffi::BufferR1<ffi::S32> rows,
                   ffi::BufferR1<ffi::S32> columns, Buffer row_table, Buffer column_table, Output out) {
  return dispatch({state, row_table, column_table, *out}, 0, [&](auto zero) {
    using T = decltype(zero);
    const auto shape = state.dimensions();
    const Index height = rows.element_count(), width = columns.element_count();
    const std::int32_t *row = rows.typed_data(), *column = columns.typed_data();
    if (shape.size() != 2 || shape[0] != height || shape[1] != width || entries(*out) != 1 ||
        entries(row_table) != 2 * height || entries(column_table) != 2 * width ||
        !within(row, height, height) || !within(column, width, width)) {
      return refuse("scatter needs a matrix, and a class, a share and a weight for each row and column");
    }
    *data<T>(*out) = scatter_of<T>(data<T>(state), {height, row, data<T>(row_table)},
                                   {width, column, data<T>(column_table)}, borrow(pool, entries(state)));
    return ffi::Error::Success();
  });
}

// Each system of a batch has its rates, a scale and a right-hand side. Solves are in double.
ffi::Error front(ffi::ThreadPool pool, Buffer rates, Buffer scales, Buffer targets, Output out,
                 ffi::ResultBuffer<ffi::PRED> failed, Index order, ffi::Span<const double> bulk, bool transposed) {
  return dispatch({rates, scales, targets, *out}, 0, [&](auto zero) {
    using T = decltype(zero);
    const Index levels = bulk.size(), length = density_length(levels, order);
    if (!length) return refuse("the front needs at least 2 levels, and an even order that is not too high");
    const Index batch = entries(scales), each = levels * levels * levels * levels;
    if (entries(rates) != each * batch || entries(targets) / length != batch || entries(targets) % length ||
        entries(*out) != entries(targets) || Index(failed->element_count()) != batch) {
      return refuse("the arrays of the front solve do not match its order and batch");
    }
    std::atomic<bool> exhausted{false};
    borrow(pool, 100 * entries(targets)).run(batch, [&](Index task, int) {
      try {
        const T* own = data<T>(rates) + each * task;
        const FrontSystem system{{own, own + each}, {bulk.begin(), bulk.end()}, data<T>(scales)[task], order, transposed};
        const T* target = data<T>(targets) + task * length;
        std::vector<double> values(target, target + length);
        failed->typed_data()[task] = !solve_front(system, values.data());
        std::copy(values.begin(), values.end(), data<T>(*out) + task * length);
      } catch (const std::bad_alloc&) {
        exhausted = true;  // An exception must not leave one of the pool's threads.
      }
    });
    if (exhausted) throw std::bad_alloc();
    return ffi::Error::Success();
  });
}

using Whole = ffi::BufferR1<ffi::S32>;

// `ends` is low, high and reverse. The result is not valid if the arrays are not those of a chain.
Window window_of(const Buffer& cores, const Whole& ends) {
  const auto shape = cores.dimensions();
  if (shape.size() != 4 || shape[2] != shape[3] || ends.element_count() != 3) return {};
  const std::int32_t* at = ends.typed_data();
  return {shape[0], shape[1], shape[2], at[0], at[1], at[2]};
}

// `scalars` is the exponent and perhaps the identity's weight. `found` is the exponent and the discarded weight.
ffi::Error sweep(Buffer cores, Whole ends, Whole kind, Whole entry, Buffer numbers, Buffer scalars, Output out,
                 Output found, Integers kinds, Index instruction_set) {
  return dispatch({cores, numbers, scalars, *out, *found}, instruction_set, [&](auto zero) {
    using T = decltype(zero);
    const Window window = window_of(cores, ends);
    const Sweep<T> work{kind.typed_data(), entry.typed_data(), reinterpret_cast<const Kind*>(kinds.begin()),
                        Index(kinds.size() * sizeof(Index) / sizeof(Kind)), data<T>(numbers), entries(numbers),
                        entries(scalars) > 1 ? data<T>(scalars) + 1 : nullptr};
    if (const std::string why = check_sweep(window, work); !why.empty()) return refuse(why);
    if (Index(kind.element_count()) != window.sites || Index(entry.element_count()) != window.sites ||
        entries(*out) != entries(cores) || entries(scalars) < 1 || entries(*found) != 2) {
      return refuse("the arrays of a sweep do not match its chain");
    }
    if (data<T>(*out) != data<T>(cores)) std::copy_n(data<T>(cores), entries(cores), data<T>(*out));
    T* results = data<T>(*found);
    results[0] = *data<T>(scalars);
    results[1] = run_sweep(window, work, data<T>(*out), results[0], loops_for<T>(instruction_set));
    return ffi::Error::Success();
  });
}

ffi::Error around(Buffer cores, Whole ends, Buffer behind, Buffer ahead, Output values, Output exponents, Output sums) {
  return dispatch({cores, behind, ahead, *values, *exponents, *sums}, 0, [&](auto zero) {
    using T = decltype(zero);
    const Window window = window_of(cores, ends);
    const Index size = window.sites * window.depth;
    if (!window.valid() || entries(behind) != size || entries(ahead) != size || entries(*values) != size ||
        entries(*exponents) != window.sites || entries(*sums) != 4) {
      return refuse("the arrays of a sum do not match its chain");
    }
    sum_around(window, data<T>(cores), data<T>(behind), data<T>(ahead), data<T>(*values), data<T>(*exponents), data<T>(*sums));
    return ffi::Error::Success();
  });
}

}  // namespace
}  // namespace jaxspread

#pragma GCC visibility push(default)
using namespace jaxspread;

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxspread_layer, layer,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Arg<Buffer>().Arg<Buffer>().Arg<Buffer>().Ret<Buffer>()
        .Attr<Integers>("levels").Attr<Integers>("sites").Attr<Index>("instruction_set"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxspread_blocks, blocks,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Arg<Buffer>().Arg<Buffer>().Arg<Buffer>().Ret<Buffer>().Ret<Buffer>()
        .Attr<Integers>("levels").Attr<Integers>("sites").Attr<Integers>("cuts").Attr<Index>("instruction_set"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxspread_pull, pull,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Arg<Buffer>().Arg<Buffer>().Arg<Buffer>().Arg<Buffer>().Ret<Buffer>()
        .Ret<Buffer>().Ret<Buffer>().Attr<Integers>("levels").Attr<Integers>("sites").Attr<Integers>("cuts")
        .Attr<Index>("instruction_set"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxspread_margins, margins,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Arg<Buffer>().Ret<Buffer>().Ret<Buffer>()
        .Attr<Index>("instruction_set"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxspread_spread, spread,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Arg<Buffer>().Arg<ffi::BufferR1<ffi::S32>>()
        .Arg<ffi::BufferR1<ffi::S32>>().Arg<Buffer>().Arg<Buffer>().Ret<Buffer>());

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxspread_scatter, scatter,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Arg<Buffer>().Arg<ffi::BufferR1<ffi::S32>>()
        .Arg<ffi::BufferR1<ffi::S32>>().Arg<Buffer>().Arg<Buffer>().Ret<Buffer>());

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxspread_front, front,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Arg<Buffer>().Arg<Buffer>().Arg<Buffer>().Ret<Buffer>()
        .Ret<ffi::Buffer<ffi::PRED>>().Attr<Index>("order").Attr<ffi::Span<const double>>("bulk")
        .Attr<bool>("transposed"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxspread_sweep, sweep,
    ffi::Ffi::Bind().Arg<Buffer>().Arg<Whole>().Arg<Whole>().Arg<Whole>().Arg<Buffer>().Arg<Buffer>().Ret<Buffer>()
        .Ret<Buffer>().Attr<Integers>("kinds").Attr<Index>("instruction_set"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxspread_around, around,
    ffi::Ffi::Bind().Arg<Buffer>().Arg<Whole>().Arg<Buffer>().Arg<Buffer>().Ret<Buffer>().Ret<Buffer>().Ret<Buffer>());

#ifndef JAXSPREAD_JAXLIB
#define JAXSPREAD_JAXLIB "0"
#endif
// The release of jaxlib whose headers this was built on.
extern "C" const char* jaxspread_jaxlib() { return JAXSPREAD_JAXLIB; }

extern "C" int jaxspread_best_instruction_set() { return best_instruction_set(); }

// Returns -1 if a site is out of range or a gate is too large.
extern "C" Index jaxspread_passes(const Index* levels, Index count, const Index* sites, Index gates) {
  for (Index k = 0; k < 2 * gates; ++k) {
    if (sites[k] >= count || sites[k] < -(k % 2)) return -1;
    if (sites[k] >= 0 && (levels[sites[k]] < 1 || levels[sites[k]] > 1 << 15)) return -1;
  }
  return count_passes({levels, levels + count}, placements(sites, gates));
}
#pragma GCC visibility pop
