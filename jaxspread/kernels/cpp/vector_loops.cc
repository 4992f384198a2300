// The inner loops, compiled once for each INSTRUCTION_SET with its VECTOR_BYTES.
#include <cstring>

#include "vector_matrices.h"
#include "vector_steps.h"
#include "vector_walk.h"

namespace jaxspread {
namespace {

template <typename T>
struct Simd;
template <>
struct Simd<float> {
  typedef float Vector __attribute__((vector_size(VECTOR_BYTES)));
  typedef std::int32_t Mask __attribute__((vector_size(VECTOR_BYTES)));
};
template <>
struct Simd<double> {
  typedef double Vector __attribute__((vector_size(VECTOR_BYTES)));
  typedef std::int64_t Mask __attribute__((vector_size(VECTOR_BYTES)));
};
template <typename T>
using Vector = typename Simd<T>::Vector;
template <typename T>
constexpr int kLanes = VECTOR_BYTES / sizeof(T);

template <typename T>
INLINE Vector<T> load(const T* from, Index count = kLanes<T>) {
  Vector<T> v{};
  std::memcpy(&v, from, count * sizeof(T));
  return v;
}

template <typename T>
INLINE void store(T* to, Vector<T> v, Index count = kLanes<T>) {
  std::memcpy(to, &v, count * sizeof(T));
}

// Within each group of lanes, alternates pieces from the lower or the upper halves of a and b.
template <typename T, int Group, int Piece, int Half>
INLINE Vector<T> interleave(Vector<T> a, Vector<T> b) {
  constexpr int n = kLanes<T>;
  typename Simd<T>::Mask mask{};
  UNROLL for (int k = 0; k < n; ++k) {
    const int piece = k % Group / Piece;
    mask[k] = k / Group * Group + Half * Group / 2 + piece / 2 * Piece + k % Piece + piece % 2 * n;
  }
#ifdef __clang__
  Vector<T> out;
  UNROLL for (int k = 0; k < n; ++k) out[k] = (mask[k] < n ? a : b)[mask[k] % n];
  return out;
#else
  return __builtin_shuffle(a, b, mask);
#endif
}

template <typename T>
INLINE void transpose(Vector<T>* v) {
  // AVX2 is slow to shuffle across the middle of a vector, so it does that only once.
  constexpr int n = kLanes<T>, m = VECTOR_BYTES == 32 ? n / 2 : n;
  UNROLL for (int k = 0; k < n - m; ++k) {
    const Vector<T> a = v[k], b = v[k + m];
    v[k] = interleave<T, n, n / 2, 0>(a, b), v[k + m] = interleave<T, n, n / 2, 1>(a, b);
  }
  UNROLL for (int round = 0; round < __builtin_ctz(m); ++round) {
    Vector<T> next[n];
    UNROLL for (int k = 0; k < n; k += 2) {
      const int from = k / m * m + k % m / 2;
      next[k] = interleave<T, m, 1, 0>(v[from], v[from + m / 2]);
      next[k + 1] = interleave<T, m, 1, 1>(v[from], v[from + m / 2]);
    }
    UNROLL for (int k = 0; k < n; ++k) v[k] = next[k];
  }
}

// Copies a tile in (or out) when each lane comes from a different part of the state.
template <bool In, typename T>
void copy_transposed(const Pass<T>& pass, T* state, const Index* starts, Index count,
                     Vector<T>* buffer) {
  constexpr int n = kLanes<T>;
  const Index run = pass.run;
  // Spare lanes repeat lane 0: they compute its values and write them to the same place.
  Index lane[n];
  for (int k = 0; k < n; ++k) lane[k] = starts[k < count ? k : 0];
  for (Index row = 0; row < pass.rows; row += run) {
    const Index* slots = pass.buffer_offsets + row;
    T* base = state + pass.state_offsets[row];
    Index done = 0;
    for (; done + n <= run; done += n) {
      Vector<T> v[n];
      UNROLL for (int k = 0; k < n; ++k) {
        v[k] = In ? load(base + lane[k] + done) : buffer[slots[done + k]];
      }
      transpose<T>(v);
      UNROLL for (int k = 0; k < n; ++k) {
        if (In) buffer[slots[done + k]] = v[k];
        else store(base + lane[k] + done, v[k]);
      }
    }
    for (; done < run; ++done) {
      for (int k = 0; k < n; ++k) {
        if (In) buffer[slots[done]][k] = base[lane[k] + done];
        else base[lane[k] + done] = buffer[slots[done]][k];
      }
    }
  }
}

// Copies a tile in (or out) when its lanes are adjacent in the state.
template <bool In, typename T>
void copy_rows(const Pass<T>& pass, T* base, Index count, Vector<T>* buffer) {
  constexpr int n = kLanes<T>;
  const Index whole = count / n, rest = count % n, rows = pass.rows, step = pass.vector_step;
  const Index *from = pass.state_offsets, *to = pass.buffer_offsets;
  const Index ahead = 1 + 2048 / (count * sizeof(T));  // Hardware does not foresee the jumps.
  for (Index row = 0; row < rows; ++row) {
    T* at = base + from[row];
    const T* next = base + from[row + ahead < rows ? row + ahead : row];
    Vector<T>* slot = buffer + to[row];
    for (Index k = 0; k < whole; ++k) {
      __builtin_prefetch(next + k * n, 0, 2);
      if (In) slot[k * step] = load(at + k * n);
      else store(at + k * n, slot[k * step]);
    }
    if (rest == 0) continue;
    if (In) slot[whole * step] = load(at + whole * n, rest);
    else store(at + whole * n, slot[whole * step], rest);
  }
}

// Depth first, so that the inner gates work on blocks that stay in the nearest cache.
template <typename T>
void apply_from(const Pass<T>& pass, int level, Vector<T>* data, Vector<T>* scratch) {
  const Gate<T>& gate = pass.gates[level];
  const bool paired = is_triple(gate.form) && level + 1 < pass.gate_count &&
                      is_triple(pass.gates[level + 1].form);
  const int below = level + 1 + paired;
  const Index stride = pass.strides[level], inner = pass.strides[below - 1];
  for (Index a = 0; a < gate.size && below < pass.gate_count; ++a) {
    for (Index b = 0; b < (paired ? 4 : 1); ++b) {
      apply_from(pass, below, data + a * stride + b * inner, scratch);
    }
  }
  // In a buffer the rows of the inner gates adjoin. In the state they lie apart.
  Index rows = 1, count = inner;
  if (pass.direct) {
    count = pass.width;
    for (int k = below; k < pass.gate_count; ++k) rows *= pass.gates[k].size;
  }
  const bool mirrors = paired && gate.form == Form::kMirror && pass.gates[level + 1].form == Form::kMirror;
  const auto both = mirrors ? two_triples<true, Vector<T>, T> : two_triples<false, Vector<T>, T>;
  for (Index row = 0; row < rows; ++row) {
    Vector<T>* at = data + pass.state_offsets[row] / kLanes<T>;
    if (paired) both(at, stride, inner, count, gate.coefficients, pass.gates[level + 1].coefficients);
    else apply_gate(gate, at, stride, count, scratch);
  }
}

template <bool In, typename T>
void copy(const Pass<T>& pass, T* state, const Place& place, Vector<T>* buffer) {
  if (pass.run) copy_transposed<In>(pass, state, place.starts, place.count, buffer);
  else copy_rows<In>(pass, state + place.starts[0], place.count, buffer);
}

template <typename T>
void tile(const Pass<T>& pass, T* state, const Place& place, void* memory) {
  auto* buffer = static_cast<Vector<T>*>(memory);
  if (pass.direct) return apply_from(pass, 0, reinterpret_cast<Vector<T>*>(state + place.starts[0]), buffer);
  copy<true>(pass, state, place, buffer);
  apply_from(pass, 0, buffer, buffer + pass.buffer_vectors);
  copy<false>(pass, state, place, buffer);
}

template <typename T>
void add_tile(const Pass<T>& pass, Index count, const Vector<T>* buffer, Vector<T>* sums) {
  const Index width = (count + kLanes<T> - 1) / kLanes<T>, step = pass.vector_step;
  Vector<T> used{};  // Spare lanes of a transposed tile repeat lane 0.
  for (int k = 0; k < kLanes<T>; ++k) used[k] = k < count;
  for (Index row = 0; row < pass.rows; ++row) {
    const Vector<T>* slot = buffer + pass.buffer_offsets[row];
    Vector<T> sum = slot[0];
    for (Index k = 1; k < width; ++k) sum += slot[k * step];
    sums[row] += sum * used;
  }
}

template <typename T>
void block(const Pass<T>& pass, const Group<T>* groups, Index count, T* state, const Place& place,
           void* memory, void* sums) {
  auto* buffer = static_cast<Vector<T>*>(memory);
  copy<true>(pass, state, place, buffer);
  if (sums) add_tile(pass, place.count, buffer, static_cast<Vector<T>*>(sums));
  for (Index g = 0; g < count; ++g) apply_group(groups[g], buffer, buffer + pass.buffer_vectors);
  copy<false>(pass, state, place, buffer);
}

template <typename T>
void pull(const Pass<T>& pass, const Group<T>* groups, Index count, const T* state, T* cotangent,
          const Place& place, void* memory, Index scratch_vectors, void* slopes) {
  const Index length = pass.buffer_vectors;
  auto *back = static_cast<Vector<T>*>(memory), *inputs = back + length, *scratch = inputs + count * length;
  // What an earlier tile left beyond a short one must add nothing to the slopes.
  if (place.count < pass.width * kLanes<T>) std::memset(inputs, 0, length * VECTOR_BYTES);
  copy<true>(pass, const_cast<T*>(state), place, inputs);
  for (Index g = 1; g < count; ++g) {
    std::memcpy(inputs + g * length, inputs + (g - 1) * length, length * VECTOR_BYTES);
    apply_group(groups[g - 1], inputs + g * length, scratch);
  }
  copy<true>(pass, cotangent, place, back);
  for (Index g = count - 1; g >= 0; --g) {
    for (const std::int32_t* at = groups[g].places; at < groups[g].places + groups[g].place_count; ++at) {
      pull_group(groups[g], reinterpret_cast<char*>(inputs + g * length) + *at, static_cast<char*>(memory) + *at,
                 scratch, scratch + scratch_vectors, static_cast<Vector<T>*>(slopes));
    }
  }
  copy<false>(pass, cotangent, place, back);
}

// Sums of at most 16 entries are in the state's own precision; longer ones are in double.
template <int Rows, typename T>
INLINE void add_rows(const T* state, Index columns, double* row_sums, double* column_sums) {
  constexpr int n = kLanes<T>, kBlock = 16 * n;
  for (int r = 0; r < Rows; ++r) row_sums[r] = 0;
  Index done = 0;
  for (; done + kBlock <= columns; done += kBlock) {
    Vector<T> across[Rows] = {};
    T down[kBlock];
    for (int k = 0; k < kBlock; k += n) {
      Vector<T> sum{};
      UNROLL for (int r = 0; r < Rows; ++r) {
        Vector<T> v = load(state + r * columns + done + k);
        across[r] += v;
        sum += v;
      }
      store(down + k, sum);
    }
    for (int k = 0; k < kBlock; ++k) column_sums[done + k] += down[k];
    transpose<T>(across);
    UNROLL for (int r = 1; r < Rows; ++r) across[0] += across[r];
    for (int r = 0; r < Rows; ++r) row_sums[r] += across[0][r];
  }
  for (; done < columns; ++done) {
    for (int r = 0; r < Rows; ++r) {
      row_sums[r] += state[r * columns + done];
      column_sums[done] += state[r * columns + done];
    }
  }
}

template <typename T>
void margins(const T* state, Index rows, Index columns, double* row_sums, double* column_sums) {
  constexpr int n = kLanes<T>;
  Index row = 0;
  for (; row + n <= rows; row += n) {
    add_rows<n>(state + row * columns, columns, row_sums + row, column_sums);
  }
  for (; row < rows; ++row) {
    double sum = 0;
    for (Index k = 0; k < columns; ++k) {
      sum += state[row * columns + k];
      column_sums[k] += state[row * columns + k];
    }
    row_sums[row] = sum;
  }
}

}  // namespace

namespace INSTRUCTION_SET {
template <typename T>
Loops<T> loops() {
  return {kLanes<T>, {walk_gate, walk_damp, walk_count, walk_survey}, tile<T>, block<T>, pull<T>, margins<T>,
          product<Vector<T>, T>, orthonormalise<Vector<T>, T>};
}
template Loops<float> loops<float>();
template Loops<double> loops<double>();
}  // namespace INSTRUCTION_SET

}  // namespace jaxspread
