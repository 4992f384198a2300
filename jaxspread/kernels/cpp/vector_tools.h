// What makes the compiler unroll and inline the vector loops as they are written.
#pragma once
#include "work.h"

#define UNROLL _Pragma("GCC unroll 16")
#define INLINED __attribute__((always_inline))
#define INLINE inline INLINED

namespace jaxspread {
namespace {

template <int N>
struct Constant {
  static constexpr int value = N;
};

// pointer + step, hidden from the optimiser. Left to itself, it keeps an address and a loaded
// value for each of a gate's 16 entries, and runs out of both kinds of register.
template <typename V>
INLINE V* next(V* pointer, Index step) {
  pointer += step;
  asm volatile("" : "+r"(pointer));
  return pointer;
}

}  // namespace
}  // namespace jaxspread
