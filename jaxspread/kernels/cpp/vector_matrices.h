// Products and QR decompositions of matrices so small that a call to LAPACK is mostly overhead.
// Included by vector_loops.cc alone. V is a vector of T.
#pragma once
#include <cstring>

#include "vector_tools.h"

namespace jaxspread {
namespace {

template <typename V, typename T>
INLINE V unaligned(const T* from) {
  V v;
  std::memcpy(&v, from, sizeof v);
  return v;
}

template <int Rows, int Width, typename V, typename T>
INLINE void product_block(const Product<T>& p, Index row, Index column) {
  constexpr int n = sizeof(V) / sizeof(T);
  V sums[Rows][Width] = {};
  const T *a = p.a + row * p.a_row, *b = p.b + column;
  for (Index k = 0; k < p.inner; ++k, a += p.a_column, b += p.b_row) {
    V x[Width];
    UNROLL for (int j = 0; j < Width; ++j) x[j] = unaligned<V>(b + j * n);
    UNROLL for (int i = 0; i < Rows; ++i) {
      UNROLL for (int j = 0; j < Width; ++j) sums[i][j] += x[j] * a[i * p.a_row];
    }
  }
  UNROLL for (int i = 0; i < Rows; ++i) {
    UNROLL for (int j = 0; j < Width; ++j) std::memcpy(p.out + (row + i) * p.out_row + column + j * n, &sums[i][j], sizeof(V));
  }
}

template <int Width, typename V, typename T>
INLINE void product_columns(const Product<T>& p, Index column) {
  Index row = 0;
  for (; row + 4 <= p.rows; row += 4) product_block<4, Width, V>(p, row, column);
  for (; row < p.rows; ++row) product_block<1, Width, V>(p, row, column);
}

template <typename V, typename T>
void product(const Product<T>& given) {
  constexpr Index n = sizeof(V) / sizeof(T);
  const Product<T> p = given;
  Index column = 0;
  if (p.columns < n) {
    for (; column < p.columns; ++column) product_columns<1, T>(p, column);
    return;
  }
  for (; column + 3 * n <= p.columns && column + 4 * n != p.columns; column += 3 * n) product_columns<3, V>(p, column);
  for (; column + 2 * n <= p.columns; column += 2 * n) product_columns<2, V>(p, column);
  // The last vector overlaps the one before it.
  for (; column < p.columns; column += n) product_columns<1, V>(p, column + n <= p.columns ? column : p.columns - n);
}

// matrix -= v (scale v^T matrix), on `Width` vectors of each of `rows` rows.
template <int Width, typename V, typename T>
INLINE void reflect_columns(V* matrix, Index stride, Index rows, const T* v, T scale) {
  V even[Width] = {}, odd[Width] = {};
  Index i = 0;
  for (; i + 2 <= rows; i += 2) {
    UNROLL for (int j = 0; j < Width; ++j) even[j] += matrix[i * stride + j] * v[i], odd[j] += matrix[(i + 1) * stride + j] * v[i + 1];
  }
  UNROLL for (int j = 0; j < Width; ++j) even[j] = (even[j] + odd[j] + (i < rows ? matrix[i * stride + j] * v[i] : V{})) * scale;
  for (i = 0; i < rows; ++i) {
    const T entry = v[i];
    UNROLL for (int j = 0; j < Width; ++j) matrix[i * stride + j] -= even[j] * entry;
  }
}

// Applies a reflection to the rows from `first` on, and to the vectors that hold the columns from there.
template <typename V, typename T>
INLINE void reflect(V* matrix, Index stride, Index first, Index rows, const T* v, T scale) {
  Index j = first / Index(sizeof(V) / sizeof(T));
  matrix += first * stride, rows -= first, v += first;
  for (; j + 4 <= stride; j += 4) reflect_columns<4>(matrix + j, stride, rows, v, scale);
  if (stride - j == 3) reflect_columns<3>(matrix + j, stride, rows, v, scale);
  if (stride - j == 2) reflect_columns<2>(matrix + j, stride, rows, v, scale);
  if (stride - j == 1) reflect_columns<1>(matrix + j, stride, rows, v, scale);
}

// Replaces a matrix with rows >= columns by the Q of Householder's QR. `memory` is aligned, and
// holds 2 (rows + 1) (columns + kMaxLanes) numbers.
template <typename V, typename T>
void orthonormalise(T* matrix, Index rows, Index columns, T* memory) {
  constexpr Index n = sizeof(V) / sizeof(T);
  constexpr T kTiny = sizeof(T) == 8 ? T(1e-290) : T(1e-34);  // A smaller square has lost its digits.
  const Index stride = (columns + n - 1) / n, width = stride * n;
  T *a = memory, *reflections = a + rows * width, *scales = reflections + rows * columns;
  std::memset(a, 0, rows * width * sizeof(T));
  for (Index i = 0; i < rows; ++i) std::memcpy(a + i * width, matrix + i * columns, columns * sizeof(T));
  for (Index j = 0; j < columns; ++j) {
    T *v = reflections + j * rows, parts[4] = {};
    for (Index i = j; i < rows; ++i) v[i] = a[i * width + j];
    Index i = j;
    for (; i + 4 <= rows; i += 4) UNROLL for (int k = 0; k < 4; ++k) parts[k] += v[i + k] * v[i + k];
    for (; i < rows; ++i) parts[0] += v[i] * v[i];
    const T square = parts[0] + parts[1] + parts[2] + parts[3], norm = __builtin_copysign(__builtin_sqrt(square), v[j]);
    v[j] += norm, scales[j] = square > kTiny ? 1 / (norm * v[j]) : 0;
    if (j + 1 < columns) reflect(reinterpret_cast<V*>(a), stride, j, rows, v, scales[j]);
  }
  std::memset(a, 0, rows * width * sizeof(T));
  for (Index j = columns - 1; j >= 0; --j) {
    a[j * width + j] = 1;
    reflect(reinterpret_cast<V*>(a), stride, j, rows, reflections + j * rows, scales[j]);
  }
  for (Index i = 0; i < rows; ++i) std::memcpy(matrix + i * columns, a + i * width, columns * sizeof(T));
}

}  // namespace
}  // namespace jaxspread
