// The entry points that XLA calls. Each checks its arguments before it touches memory.
#include <algorithm>
#include <atomic>
#include <cstring>
#include <memory>
#include <numeric>
#include <thread>

#ifdef __linux__
#include <sys/mman.h>
#endif

#include "front.h"
#include "layer.h"
#include "xla/ffi/api/ffi.h"

namespace jaxspread {
namespace {

namespace ffi = xla::ffi;
using Integers = ffi::Span<const Index>;
using Buffer = ffi::AnyBuffer;
using Output = ffi::Result<ffi::AnyBuffer>;

constexpr Index kParallelEntries = 1 << 17;  // Below this, waking a thread costs more than it saves.

// 0 = portable, 1 = AVX2, 2 = AVX-512.
int best_instruction_set() {
#ifdef JAXSPREAD_X86
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
  return __builtin_cpu_supports("avx512f") ? 2 : 1;
#else
  return 0;
#endif
}

template <typename T>
Loops<T> loops_for([[maybe_unused]] Index instruction_set) {
#ifdef JAXSPREAD_X86
  if (instruction_set == 2) return avx512::loops<T>();
  if (instruction_set == 1) return avx2::loops<T>();
#endif
  return portable::loops<T>();
}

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

std::vector<Placement> placements(const Index* sites, Index gates) {
  std::vector<Placement> out;
  for (Index g = 0; g < gates; ++g) out.push_back({sites[2 * g], sites[2 * g + 1]});
  return out;
}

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

ffi::Error margins(ffi::ThreadPool pool, Buffer state, Output row_sums, Output column_sums,
                   Index instruction_set) {
  return dispatch({state, *row_sums, *column_sums}, instruction_set, [&](auto zero) {
    using T = decltype(zero);
    const Index rows = entries(*row_sums), columns = entries(*column_sums);
    const auto shape = state.dimensions();
    if (shape.size() != 2 || shape[0] != rows || shape[1] != columns) {
      return refuse("margins need a matrix, and one sum for each row and column");
    }
    // The blocks depend on the shape alone, so the sums do not depend on the threads.
    const Index block = std::max<Index>(256, (rows + 1023) / 1024 * 16);
    const Index blocks = (rows + block - 1) / block;
    std::vector<double> across(rows), down(std::max<Index>(1, blocks) * columns);
    const auto loops = loops_for<T>(instruction_set);
    borrow(pool, entries(state)).run(blocks, [&](Index task, int) {
      const Index row = task * block;
      loops.margins(data<T>(state) + row * columns, std::min(block, rows - row), columns,
                    across.data() + row, down.data() + task * columns);
    });
    for (Index task = 1; task < blocks; ++task) {
      for (Index k = 0; k < columns; ++k) down[k] += down[task * columns + k];
    }
    std::copy_n(across.begin(), rows, data<T>(*row_sums));
    std::copy_n(down.begin(), columns, data<T>(*column_sums));
    return ffi::Error::Success();
  });
}

bool within(const std::int32_t* index, Index count, Index limit) {
  return std::all_of(index, index + count, [&](Index k) { return 0 <= k && k < limit; });
}

// A new state is first written by `spread`, which is the moment to ask for large pages.
void prefer_large_pages([[maybe_unused]] void* start, [[maybe_unused]] Index bytes) {
#ifdef MADV_HUGEPAGE
  constexpr std::uintptr_t kPage = 1 << 21;
  const auto address = reinterpret_cast<std::uintptr_t>(start);
  const auto begin = (address + kPage - 1) / kPage * kPage, end = (address + bytes) / kPage * kPage;
  if (begin < end) madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);
#endif
}

// out[r, c] = state[rows[r], columns[c]] * row_shares[r] * column_shares[c]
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
    prefer_large_pages(out->untyped_data(), out->size_bytes());
    constexpr Index kBlock = 64;
    borrow(pool, entries(*out)).run((height + kBlock - 1) / kBlock, [&](Index task, int) {
      for (Index r = task * kBlock; r < std::min(height, (task + 1) * kBlock); ++r) {
        const T share = data<T>(row_shares)[r];
        const T *source = data<T>(state) + row[r] * from[1], *shares = data<T>(column_shares);
        T* target = data<T>(*out) + r * width;
        if (share == 0) std::fill_n(target, width, T{});
        else for (Index c = 0; c < width; ++c) target[c] = source[column[c]] * shares[c] * share;
      }
    });
    return ffi::Error::Success();
  });
}

// Rows with equal indices form a class, and so do columns. Each table holds shares, then weights.
// out = sum of weight[r] * weight[c] * (state[r, c] - share[r] * share[c] * sum of its class)^2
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
    std::vector<std::vector<Index>> classes(height);
    for (Index r = 0; r < height; ++r) classes[row[r]].push_back(r);
    const Threads threads = borrow(pool, entries(state));
    std::vector<double> parts(height), scratch(2 * width * threads.workers);
    const T *across = data<T>(column_table), *down = data<T>(row_table);
    threads.run(height, [&](Index task, int worker) {
      if (classes[task].empty()) return;
      double *even = scratch.data() + 2 * width * worker, *sums = even + width;
      std::fill_n(even, 2 * width, 0.0);
      for (Index r : classes[task]) {
        for (Index c = 0; c < width; ++c) even[c] += data<T>(state)[r * width + c];
      }
      for (Index c = 0; c < width; ++c) sums[column[c]] += even[c];
      for (Index c = 0; c < width; ++c) even[c] = sums[column[c]] * across[c];
      std::fill_n(sums, width, 0.0);
      for (Index r : classes[task]) {
        const double share = down[r], weight = down[height + r];
        for (Index c = 0; c < width; ++c) {
          const double excess = data<T>(state)[r * width + c] - share * even[c];
          sums[c] += weight * excess * excess;
        }
      }
      parts[task] = std::inner_product(sums, sums + width, across + width, 0.0);
    });
    *data<T>(*out) = std::accumulate(parts.begin(), parts.end(), 0.0);
    return ffi::Error::Success();
  });
}

// Each system of a batch has 16 rates, a scale and a right-hand side. Solves are in double.
ffi::Error front(ffi::ThreadPool pool, Buffer rates, Buffer scales, Buffer targets, Output out,
                 ffi::ResultBuffer<ffi::PRED> failed, Index order, double identity_share,
                 bool transposed) {
  return dispatch({rates, scales, targets, *out}, 0, [&](auto zero) {
    using T = decltype(zero);
    if (order < 0 || order > 40 || order % 2) return refuse("the order must be even, from 0 to 40");
    if (!(identity_share > 0 && identity_share < 1)) return refuse("the share must be in (0, 1)");
    const Index batch = entries(scales), length = Index{2} << order;
    if (entries(rates) != 16 * batch || entries(targets) / length != batch || entries(targets) % length ||
        entries(*out) != entries(targets) || Index(failed->element_count()) != batch) {
      return refuse("the arrays of the front solve do not match its order and batch");
    }
    std::atomic<bool> exhausted{false};
    borrow(pool, 100 * entries(targets)).run(batch, [&](Index task, int) {
      FrontSystem system{{}, data<T>(scales)[task], identity_share, length / 2, transposed};
      std::copy_n(data<T>(rates) + 16 * task, 16, &system.rates[0][0]);
      try {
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

}  // namespace
}  // namespace jaxspread

#pragma GCC visibility push(default)
using namespace jaxspread;

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxspread_layer, layer,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Arg<Buffer>().Arg<Buffer>().Arg<Buffer>().Ret<Buffer>()
        .Attr<Integers>("levels").Attr<Integers>("sites").Attr<Index>("instruction_set"));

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
        .Ret<ffi::Buffer<ffi::PRED>>().Attr<Index>("order").Attr<double>("identity_share")
        .Attr<bool>("transposed"));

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
