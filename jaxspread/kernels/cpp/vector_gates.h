// Gates on vectors. Each function applies one gate at `count` successive positions; the
// gate's own index advances by `stride`. Included by vector_loops.cc alone.
#pragma once
#include "vector_qutrits.h"
#include "vector_tools.h"

namespace jaxspread {
namespace {

template <int N, typename V, typename T>
INLINE void multiply(V* x, int step, const T* w) {
  V y[N];
  UNROLL for (int p = 0; p < N; ++p) y[p] = x[0] * w[p];
  UNROLL for (int a = 1; a < N; ++a) {
    UNROLL for (int p = 0; p < N; ++p) y[p] += x[a * step] * w[a * N + p];
  }
  UNROLL for (int p = 0; p < N; ++p) x[p * step] = y[p];
}

// A kMirror gate takes seven operations, where a kTriple takes nine.
template <typename V, typename T>
INLINE void mirror(V& right, V& left, V& both, const T* w) {
  const V either = right + left, shared = either * w[0] + both * w[1];
  right = right * w[2] + shared, left = left * w[2] + shared, both = either * w[3] + both * w[4];
}

template <bool Mirror, typename V, typename T>
INLINE void triple(V* x, int step, const T* w) {
  if (Mirror) mirror(x[0], x[step], x[2 * step], w);
  else multiply<3>(x, step, w);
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

// Two kTriple gates, or two kMirror gates, for one load and one store of each entry.
template <bool Mirror, typename V, typename T>
void two_triples(V* data, Index outer, Index inner, Index count, const T* first, const T* second) {
  T u[kCornerEntries], v[kCornerEntries];
  UNROLL for (int k = 0; k < (Mirror ? 5 : kCornerEntries); ++k) {
    u[k] = first[Mirror * kCornerEntries + k], v[k] = second[Mirror * kCornerEntries + k];
  }
  for (V* at = data; at < data + count; ++at) {
    V x[16];
    V* row = at;
    UNROLL for (int a = 0; a < 4; ++a, row = next(row, outer)) {
      UNROLL for (int b = a ? 0 : 1; b < 4; ++b) x[4 * a + b] = row[b * inner];
      triple<Mirror>(x + 4 * a + 1, 1, v);
      if (a == 0) UNROLL for (int b = 1; b < 4; ++b) row[b * inner] = x[b];
    }
    row = at + outer;
    UNROLL for (int b = 0; b < 4; ++b, row = next(row, inner)) {
      triple<Mirror>(x + 4 + b, 4, u);
      UNROLL for (int a = 1; a < 4; ++a) row[(a - 1) * outer] = x[4 * a + b];
    }
  }
}

// The sign between indices a and p is the parity of a & swapped(p).
constexpr int swapped(int p) { return (p & 5) << 1 | (p & 10) >> 1; }

// `Uniform` is for a matrix whose columns all have the same coefficients, as without noise.
// `entry(a)` is the gate's entry a.
template <bool Uniform, typename V, typename Entry, typename T>
INLINE void walsh_at(Entry entry, const T* __restrict w) {
  V h[16];
  UNROLL for (int a = 1; a < 16; ++a) h[a] = entry(a);
  h[0] = h[1], h[1] = -h[1];  // The first butterfly, with input 0 left out.
  UNROLL for (int level = 0; level < 4; ++level) {
    UNROLL for (int a = level ? 0 : 2; a < 16; ++a) {
      if (a >> level & 1) continue;
      V low = h[a], high = h[a | 1 << level];
      h[a] = low + high;
      h[a | 1 << level] = low - high;
    }
  }
  const T own = w[3], sign = w[5];
  const V shared = h[0] * w[4] + V{};  // A bare product would be fused into each of its uses.
  asm volatile("" ::: "memory");       // Reading the inputs again is cheaper than spilling them.
  UNROLL for (int p = 1; p < 16; ++p) {
    V& x = entry(p);
    if (Uniform) x = x * own + (h[swapped(p)] * sign + shared);
    else x = x * w[3 * p] + (h[swapped(p)] * w[3 * p + 2] + h[0] * w[3 * p + 1]);
  }
}

template <bool Uniform, typename V, typename T>
void walsh(V* data, Index stride, Index count, const T* __restrict w) {
  for (V* at = data; at < data + count; ++at) {
    V* last = at;  // The entries are asked for in order, from 1.
    walsh_at<Uniform, V>([&](int a) -> V& { return *(last = next(a == 1 ? at : last, stride)); }, w);
  }
}

template <int Width, typename V, typename T>
INLINE void general_at(V* at, Index stride, Index size, const T* blocks, V* x) {
  for (Index a = 0; a < size; ++a) {
    UNROLL for (int k = 0; k < Width; ++k) x[a * Width + k] = at[a * stride + k];
  }
  constexpr int kOutputs = sizeof(V) == 64 || Width == 1 ? 8 : 4;  // As the registers allow.
  for (Index start = 0; start < size; start += kOutputs) {
    const T* w = blocks + start / kOutputBlock * kOutputBlock * size + start % kOutputBlock;
    V y[kOutputs][Width] = {};
    for (Index a = 0; a < size; ++a, w += kOutputBlock) {
      UNROLL for (int p = 0; p < kOutputs; ++p) {
        UNROLL for (int k = 0; k < Width; ++k) y[p][k] += x[a * Width + k] * w[p];
      }
    }
    UNROLL for (int p = 0; p < kOutputs; ++p) {
      if (start + p >= size) break;
      UNROLL for (int k = 0; k < Width; ++k) at[(start + p) * stride + k] = y[p][k];
    }
  }
}

// `scratch` holds 3 * size vectors.
template <typename V, typename T>
void general(V* data, Index stride, Index count, Index size, const T* w, V* scratch) {
  constexpr int kWidth = 3;
  Index done = 0;
  for (; done + kWidth <= count; done += kWidth) {
    general_at<kWidth>(data + done, stride, size, w, scratch);
  }
  for (; done < count; ++done) general_at<1>(data + done, stride, size, w, scratch);
}

template <typename V, typename T>
INLINE void apply_gate(const Gate<T>& gate, V* data, Index stride, Index count, V* scratch) {
  const T* w = gate.coefficients;
  switch (gate.form) {
    case Form::kWalsh:
      return walsh<false>(data, stride, count, w);
    case Form::kUniform:
      return walsh<true>(data, stride, count, w);
    case Form::kFourier:
      return fourier(data, stride, count, w);
    case Form::kCosine:
      return cosine(data, stride, count, w);
    case Form::kTriple:
    case Form::kMirror:
      return small<3>(data + stride, stride, count, w);
    case Form::kSmall:
      return gate.size == 2 ? small<2>(data, stride, count, w) : small<4>(data, stride, count, w);
    case Form::kGeneral:
      return general(data + gate.first * stride, stride, count, gate.size - gate.first, w, scratch);
  }
}

}  // namespace
}  // namespace jaxspread
