// The gates of a block, on entries that tables of offsets locate. Included by vector_loops.cc alone.
#pragma once
#include "vector_gates.h"

namespace jaxspread {
namespace {

template <typename V>
INLINE V& at(char* base, Index offset) { return *reinterpret_cast<V*>(base + offset); }

// A matrix of N rows that are laid out in blocks of `Stride` columns.
template <int N, int Stride, typename V, typename T>
void dense_step(const Step<T>& step, char* data) {
  Index entries[N];
  T held[N * N];
  UNROLL for (int a = 0; a < N; ++a) {
    entries[a] = step.entries[step.gate.first + a];
    UNROLL for (int p = 0; p < N; ++p) held[a * N + p] = step.gate.coefficients[a * Stride + p];
  }
  for (const std::int32_t *base = step.bases, *end = base + step.count; base < end; ++base) {
    char* here = data + *base;
    V x[N];
    UNROLL for (int a = 0; a < N; ++a) x[a] = at<V>(here, entries[a]);
    // More coefficients than registers are read as they are needed, not spread out and spilled.
    multiply<N>(x, 1, N > 4 ? next(held, 0) : held);
    UNROLL for (int a = 0; a < N; ++a) at<V>(here, entries[a]) = x[a];
  }
}

template <typename V, typename T>
void mirror_step(const Step<T>& step, char* data) {
  const Index right = step.entries[1], left = step.entries[2], both = step.entries[3];
  T held[5];
  UNROLL for (int k = 0; k < 5; ++k) held[k] = step.gate.coefficients[kCornerEntries + k];
  for (const std::int32_t *base = step.bases, *end = base + step.count; base < end; ++base) {
    char* here = data + *base;
    V a = at<V>(here, right), b = at<V>(here, left), c = at<V>(here, both);
    mirror(a, b, c, held);
    at<V>(here, right) = a, at<V>(here, left) = b, at<V>(here, both) = c;
  }
}

template <bool Mirror, int Low, int High, typename V, typename T>
INLINE void link_on(V* x, const T* w) {
  UNROLL for (int rest = 0; rest < 16; ++rest) {
    if (rest >> Low & 1 || rest >> High & 1) continue;
    V &a = x[rest | 1 << Low], &b = x[rest | 1 << High], &c = x[rest | 1 << Low | 1 << High];
    V three[3] = {a, b, c};
    triple<Mirror>(three, 1, w);
    a = three[0], b = three[1], c = three[2];
  }
}

// Several gates for one load and one store of each entry.
template <bool Mirror, typename V, typename T>
void chain_step(const Step<T>& step, char* data) {
  const std::int32_t* const entries = step.entries;
  const Link<T>*const first = step.links, *const last = first + step.link_count;
  for (const std::int32_t *base = step.bases, *end = base + step.count; base < end; ++base) {
    char* here = data + *base;
    V x[16];
    UNROLL for (int a = 1; a < 16; ++a) x[a] = at<V>(here, entries[a]);
    for (const Link<T>* link = first; link < last; ++link) {
      const T* w = link->coefficients;
      switch (link->pair) {
        case 0: link_on<Mirror, 0, 1>(x, w); break;
        case 1: link_on<Mirror, 0, 2>(x, w); break;
        case 2: link_on<Mirror, 0, 3>(x, w); break;
        case 3: link_on<Mirror, 1, 2>(x, w); break;
        case 4: link_on<Mirror, 1, 3>(x, w); break;
        default: link_on<Mirror, 2, 3>(x, w);
      }
    }
    asm volatile("" : "+r"(here) : : "memory");  // Fifteen kept addresses would be spilled.
    UNROLL for (int a = 1; a < 16; ++a) at<V>(here, entries[a]) = x[a];
  }
}

// The chain that 16 registers can hold: a kMirror gate on sites 0 and 1, then one on sites 1 and 2.
template <typename V, typename T>
void pair_step(const Step<T>& step, char* data) {
  Index entries[8];
  V first[5], second[5];
  UNROLL for (int a = 1; a < 8; ++a) entries[a] = step.entries[a];
  UNROLL for (int k = 0; k < 5; ++k) {
    first[k] = step.links[0].coefficients[k] - V{}, second[k] = step.links[1].coefficients[k] - V{};
  }
  for (const std::int32_t *base = step.bases, *end = base + step.count; base < end; ++base) {
    char* here = data + *base;
    V x[8];
    UNROLL for (int a = 1; a < 8; ++a) x[a] = at<V>(here, entries[a]);
    mirror(x[1], x[2], x[3], first), mirror(x[5], x[6], x[7], first);
    mirror(x[2], x[4], x[6], second), mirror(x[3], x[5], x[7], second);
    UNROLL for (int a = 1; a < 8; ++a) at<V>(here, entries[a]) = x[a];
  }
}

// Gathers the entries of a few places side by side, for the gates that need one even stride.
template <typename V, typename T>
void gathered_step(const Step<T>& step, char* data, V* scratch) {
  constexpr Index kWidth = 3;
  const Index size = step.gate.size;
  for (Index done = 0; done < step.count; done += kWidth) {
    const Index width = step.count - done < kWidth ? step.count - done : kWidth;
    for (Index a = 0; a < size; ++a) {
      for (Index k = 0; k < width; ++k) scratch[a * kWidth + k] = at<V>(data + step.bases[done + k], step.entries[a]);
    }
    apply_gate(step.gate, scratch, kWidth, width, scratch + kWidth * size);
    for (Index a = 0; a < size; ++a) {
      for (Index k = 0; k < width; ++k) at<V>(data + step.bases[done + k], step.entries[a]) = scratch[a * kWidth + k];
    }
  }
}

// Calls body(Constant<N>) for N = size, if that is from `Low` to `High`.
template <int Low, int High, typename Body>
INLINE bool with_size(Index size, Body body) {
  if (size == Low) return body(Constant<Low>{}), true;
  if constexpr (Low < High) return with_size<Low + 1, High>(size, body);
  return false;
}

// `scratch` holds 6 * size vectors.
template <typename V, typename T>
void apply_step(const Step<T>& step, char* data, V* scratch) {
  const Gate<T>& gate = step.gate;
  if (step.links && sizeof(V) < 64) return pair_step<V>(step, data);
  if (step.links) return gate.form == Form::kMirror ? chain_step<true, V>(step, data) : chain_step<false, V>(step, data);
  auto each = [&](auto apply) {
    for (Index k = 0; k < step.count; ++k) apply(data + step.bases[k]);
  };
  auto entry = [entries = step.entries](char* here) {
    return [here, entries](int a) -> V& { return at<V>(here, entries[a]); };
  };
  switch (gate.form) {
    case Form::kTriple:
      return dense_step<3, 3, V>(step, data);
    case Form::kMirror:
      return mirror_step<V>(step, data);
    case Form::kSmall:
      return gate.size == 2 ? dense_step<2, 2, V>(step, data) : dense_step<4, 4, V>(step, data);
    case Form::kUniform:
      return each([&](char* here) { walsh_at<true, V>(entry(here), gate.coefficients); });
    case Form::kWalsh:
      return each([&](char* here) { walsh_at<false, V>(entry(here), gate.coefficients); });
    case Form::kFourier:
      return each([&](char* here) { fourier_at<V>(entry(here), gate.coefficients); });
    case Form::kCosine:
      return each([&](char* here) { cosine_at<V>(entry(here), gate.coefficients); });
    case Form::kGeneral:
      auto dense = [&](auto n) { dense_step<decltype(n)::value, kOutputBlock, V>(step, data); };
      if (!with_size<1, kOutputBlock>(gate.size - gate.first, dense)) gathered_step(step, data, scratch);
  }
}

// slopes[a, p] += the sum over the step's places of its taped input a times the cotangent p.
template <typename V, typename T>
void add_slopes(const Step<T>& step, const V* tape, char* cotangent, V* slopes) {
  constexpr int kSide = sizeof(V) == 64 ? 4 : 2;  // As the registers allow.
  const Index size = step.gate.size;
  auto inside = [size](Index k) { return k < size ? k : size - 1; };
  for (Index a = 0; a < size; a += 4) {
    for (Index p = 0; p < size; p += kSide) {
      V sums[4][kSide] = {};
      for (Index k = 0; k < step.count; ++k) {
        UNROLL for (int j = 0; j < kSide; ++j) {
          const V y = at<V>(cotangent + step.bases[k], step.entries[inside(p + j)]);
          UNROLL for (int i = 0; i < 4; ++i) sums[i][j] += tape[k * size + inside(a + i)] * y;
        }
      }
      UNROLL for (int i = 0; i < 4; ++i) {
        UNROLL for (int j = 0; j < kSide; ++j) {
          if (a + i < size && p + j < size) slopes[(a + i) * size + p + j] += sums[i][j];
        }
      }
    }
  }
}

// Runs a group forwards at one place, taping the input of each step, and then backwards.
template <typename V, typename T>
void pull_group(const Group<T>& group, char* data, char* cotangent, V* scratch, V* tape, V* slopes) {
  const Step<T>* const last = group.steps + group.step_count - 1;
  for (const Step<T>* step = group.steps; step <= last; ++step) {
    for (Index k = 0, size = step->gate.size; k < step->count; ++k) {
      char* here = data + step->bases[k];
      for (Index a = 0; a < size; ++a) *tape++ = at<V>(here, step->entries[a]);
    }
    if (step < last) apply_step(*step, data, scratch);
  }
  for (Index s = group.step_count - 1; s >= 0; --s) {
    Step<T> step = group.steps[s];
    for (Index p = 0; step.source && p < step.gate.size; ++p) {
      const T source = step.source[p];
      char* here = cotangent + step.entries[p];
      for (Index k = 0; k < step.count; ++k) at<V>(here, step.bases[k]) += source;
    }
    add_slopes(step, tape -= step.count * step.gate.size, cotangent, slopes + step.slot);
    step.gate = step.transposed;
    apply_step(step, cotangent, scratch);
  }
}

template <typename V, typename T>
void apply_group(const Group<T>& group, V* buffer, V* scratch) {
  for (Index k = 0; k < group.place_count; ++k) {
    char* data = reinterpret_cast<char*>(buffer) + group.places[k];
    for (Index s = 0; s < group.step_count; ++s) apply_step(group.steps[s], data, scratch);
  }
}

}  // namespace
}  // namespace jaxspread
