// Gates on vectors. Each function applies one gate at `count` successive positions; the
// gate's own index advances by `stride`. Included by vector_loops.cc alone.
#pragma once
#include "work.h"

#define UNROLL _Pragma("GCC unroll 16")
#define INLINE inline __attribute__((always_inline))

namespace jaxspread {
namespace {

// pointer + step, hidden from the optimiser. Left to itself, it keeps an address and a loaded
// value for each of a gate's 16 entries, and runs out of both kinds of register.
template <typename V>
INLINE V* next(V* pointer, Index step) {
  pointer += step;
  asm volatile("" : "+r"(pointer));
  return pointer;
}

template <int N, typename V, typename T>
INLINE void multiply(V* x, int step, const T* w) {
  V y[N];
  UNROLL for (int p = 0; p < N; ++p) y[p] = x[0] * w[p];
  UNROLL for (int a = 1; a < N; ++a) {
    UNROLL for (int p = 0; p < N; ++p) y[p] += x[a * step] * w[a * N + p];
  }
  UNROLL for (int p = 0; p < N; ++p) x[p * step] = y[p];
}

template <int N, typename V, typename T>
void small(V* data, Index stride, Index count, const T* coefficients) {
  T w[N * N];
  UNROLL for (int k = 0; k < N * N; ++k) w[k] = coefficients[k];
  for (V* at = data; at < data + count; ++at) {
    V x[N];
    UNROLL for (int a = 0; a < N; ++a) x[a] = at[a * stride];
    multiply<N>(x, 1, w);
    UNROLL for (int a = 0; a < N; ++a) at[a * stride] = x[a];
  }
}

// Two kTriple gates for one load and one store of each entry.
template <typename V, typename T>
void two_triples(V* data, Index outer, Index inner, Index count, const T* first, const T* second) {
  T u[9], v[9];
  UNROLL for (int k = 0; k < 9; ++k) u[k] = first[k], v[k] = second[k];
  for (V* at = data; at < data + count; ++at) {
    V x[16];
    V* row = at;
    UNROLL for (int a = 0; a < 4; ++a, row = next(row, outer)) {
      UNROLL for (int b = a ? 0 : 1; b < 4; ++b) x[4 * a + b] = row[b * inner];
      multiply<3>(x + 4 * a + 1, 1, v);
      if (a == 0) UNROLL for (int b = 1; b < 4; ++b) row[b * inner] = x[b];
    }
    row = at + outer;
    UNROLL for (int b = 0; b < 4; ++b, row = next(row, inner)) {
      multiply<3>(x + 4 + b, 4, u);
      UNROLL for (int a = 1; a < 4; ++a) row[(a - 1) * outer] = x[4 * a + b];
    }
  }
}

// The sign between indices a and p is the parity of a & swapped(p).
constexpr int swapped(int p) { return (p & 5) << 1 | (p & 10) >> 1; }

// `Uniform` is for a matrix whose columns all have the same coefficients, as without noise.
template <bool Uniform, typename V, typename T>
void walsh(V* data, Index stride, Index count, const T* __restrict w) {
  const V own = V{} + w[3], all = V{} + w[4], sign = V{} + w[5];
  for (V* at = data; at < data + count; ++at) {
    V h[16];
    const V* from = at;
    UNROLL for (int a = 1; a < 16; ++a) h[a] = *(from = next(from, stride));
    h[0] = h[1], h[1] = -h[1];  // The first butterfly, with input 0 left out.
    UNROLL for (int level = 0; level < 4; ++level) {
      UNROLL for (int a = level ? 0 : 2; a < 16; ++a) {
        if (a >> level & 1) continue;
        V low = h[a], high = h[a | 1 << level];
        h[a] = low + high;
        h[a | 1 << level] = low - high;
      }
    }
    const V shared = h[0] * all;
    V* to = at;
    UNROLL for (int p = 1; p < 16; ++p) {
      to = next(to, stride);
      if (Uniform) *to = *to * own + (h[swapped(p)] * sign + shared);
      else *to = *to * w[3 * p] + (h[swapped(p)] * w[3 * p + 2] + h[0] * w[3 * p + 1]);
    }
  }
}

template <int Width, typename V, typename T>
INLINE void general_at(V* at, Index stride, Index size, const T* w, V* x) {
  for (Index a = 0; a < size; ++a) {
    UNROLL for (int k = 0; k < Width; ++k) x[a * Width + k] = at[a * stride + k];
  }
  for (Index start = 0; start < size; start += kOutputBlock) {
    V y[kOutputBlock][Width] = {};
    for (Index a = 0; a < size; ++a, w += kOutputBlock) {
      UNROLL for (int p = 0; p < kOutputBlock; ++p) {
        UNROLL for (int k = 0; k < Width; ++k) y[p][k] += x[a * Width + k] * w[p];
      }
    }
    UNROLL for (int p = 0; p < kOutputBlock; ++p) {
      if (start + p >= size) break;
      UNROLL for (int k = 0; k < Width; ++k) at[(start + p) * stride + k] = y[p][k];
    }
  }
}

// `scratch` holds 3 * size vectors.
template <typename V, typename T>
void general(V* data, Index stride, Index count, Index size, const T* w, V* scratch) {
  constexpr int kWidth = sizeof(V) == 64 ? 3 : 1;  // As many as the registers allow.
  Index done = 0;
  for (; done + kWidth <= count; done += kWidth) {
    general_at<kWidth>(data + done, stride, size, w, scratch);
  }
  for (; done < count; ++done) general_at<1>(data + done, stride, size, w, scratch);
}

}  // namespace
}  // namespace jaxspread
