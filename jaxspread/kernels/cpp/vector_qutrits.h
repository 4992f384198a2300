// Unitary-invariant gates on two qutrits, as Fourier transforms of their 81 entries.
#pragma once
#include "vector_tools.h"

namespace jaxspread {
namespace {

// Joins three transforms of length N, which lie one after another, at the entries K to N - 1.
template <typename T, int N, int K = 0, typename V>
INLINE void join_thirds(V* h) {
  constexpr T kHalf = 0.5, kSine = 0.86602540378443864676;
  if constexpr (K == 0) {
    const V sum = h[N] + h[2 * N], difference = h[N] - h[2 * N];
    h[N] = h[0] - sum * kHalf, h[2 * N] = difference * kSine, h[0] += sum;
  } else if constexpr (leads(K)) {
    constexpr int kOpposite = negated(K);
    V *re = h + K, *im = h + kOpposite;
    const V re_sum = re[N] + re[2 * N], re_difference = re[N] - re[2 * N];
    const V im_sum = im[N] + im[2 * N], im_difference = im[N] - im[2 * N];
    const V re_mid = re[0] - re_sum * kHalf, im_mid = im[0] - im_sum * kHalf;
    re[0] += re_sum, im[0] += im_sum;
    re[N] = re_mid - im_difference * kSine, im[2 * N] = im_mid + re_difference * kSine;
    re[2 * N] = re_mid + im_difference * kSine, im[N] = im_mid - re_difference * kSine;
  }
  if constexpr (K + 1 < N) join_thirds<T, N, K + 1>(h);
}

struct QutritPair {
  int index, opposite, real, imaginary;
};

// Each pair of opposite labels once, with the places of the transform entry that both need.
struct QutritPairs {
  QutritPair all[40] = {};
  constexpr QutritPairs() {
    for (int p = 1, k = 0; p < 81; ++p) {
      if (leads(dual(p))) all[k++] = {p, negated(p), dual(p), negated(dual(p))};
    }
  }
};

template <typename V, typename Entry, typename T>
INLINE void fourier_at(Entry entry, const T* __restrict w) {
  static constexpr QutritPairs kPairs;
  V h[81];
  for (int third = 0; third < 81; third += 27) {
    for (int ninth = third; ninth < third + 27; ninth += 9) {
      V x[9];
      UNROLL for (int a = 0; a < 9; ++a) x[a] = entry(ninth + a);
      if (ninth == 0) x[0] = V{};
      UNROLL for (int a = 0; a < 9; a += 3) join_thirds<T, 1>(x + a);
      join_thirds<T, 3>(x);
      UNROLL for (int a = 0; a < 9; ++a) h[ninth + a] = x[a];
    }
    join_thirds<T, 9>(h + third);
  }
  join_thirds<T, 27>(h);
  const V total = h[0];
  for (const QutritPair& pair : kPairs.all) {
    V &first = entry(pair.index), &second = entry(pair.opposite);
    const V x = first, y = second, re = h[pair.real], im = h[pair.imaginary];
    const T *u = w + 5 * pair.index, *v = w + 5 * pair.opposite;
    first = total * u[2] + re * u[3] + im * u[4] + y * u[1] + x * u[0];
    second = total * v[2] + re * v[3] - im * v[4] + x * v[1] + y * v[0];
  }
}

template <typename V, typename T>
void fourier(V* data, Index stride, Index count, const T* __restrict w) {
  for (V* at = data; at < data + count; ++at) fourier_at<V>([=](int a) -> V& { return at[a * stride]; }, w);
}

// Calls body(Constant<K>) for each K below N.
template <int N, int K = 0, typename Body>
INLINE void for_each(Body body) {
  body(Constant<K>{});
  if constexpr (K + 1 < N) for_each<N, K + 1>(body);
}

// The transform of the N sums of the entries First + a and their opposites.
template <typename T, int N, int First, typename V, typename Entry>
INLINE void transform_sums(Entry entry, V* h) {
  if constexpr (N == 1) {
    constexpr int kOpposite = negated(First);
    h[0] = entry(First) + entry(kOpposite);
  } else {
    transform_sums<T, N / 3, First>(entry, h);
    transform_sums<T, N / 3, First + N / 3>(entry, h + N / 3);
    transform_sums<T, N / 3, First + 2 * N / 3>(entry, h + 2 * N / 3);
    join_thirds<T, N / 3>(h);
  }
}

// Calls give(Constant<k>, value) with the real part of the transform of the entries 1 to 3N - 1,
// first for k = 0 and then for each k that leads. The last third mirrors the second.
template <typename T, int N, typename V, typename Entry, typename Give>
INLINE void cosines(Entry entry, Give give) {
  constexpr T kHalf = 0.5, kSine = 0.86602540378443864676;
  V even[N], h[N];
  if constexpr (N == 1) even[0] = V{};
  else cosines<T, N / 3, V>(entry, [&](auto k, V value) INLINED { even[k.value] = value; });
  transform_sums<T, N, N>(entry, h);
  if constexpr (N == 27) asm volatile("" ::: "memory");  // As in walsh_at.
  for_each<N>([&](auto k) INLINED {
    constexpr int K = decltype(k)::value, kOpposite = negated(K);
    if constexpr (K == 0 || leads(K)) {
      const V mid = even[K] - h[K] * kHalf;
      give(k, even[K] + h[K]);
      give(Constant<N + K>{}, K ? mid - h[kOpposite] * kSine : mid);
      if constexpr (K > 0) give(Constant<2 * N + K>{}, mid + h[kOpposite] * kSine);
    }
  });
}

template <typename V, typename Entry, typename T>
INLINE void cosine_at(Entry entry, const T* __restrict w) {
  V shared;
  cosines<T, 27, V>(entry, [&](auto k, V value) INLINED {
    constexpr int kIndex = dual(decltype(k)::value), kOpposite = negated(kIndex);
    if constexpr (kIndex == 0) {
      shared = value * w[7] + V{};
    } else {
      V &first = entry(kIndex), &second = entry(kOpposite);
      const V x = first, y = second, both = value * w[8] + shared;
      first = x * w[5] + (y * w[6] + both), second = y * w[5] + (x * w[6] + both);
    }
  });
}

template <typename V, typename T>
void cosine(V* data, Index stride, Index count, const T* __restrict w) {
  for (V* at = data; at < data + count; ++at) cosine_at<V>([=](int a) -> V& { return at[a * stride]; }, w);
}

}  // namespace
}  // namespace jaxspread
