// What the planner hands to the vector loops. Plain data only: the loops are compiled once per
// instruction set, and must share no inline library code with the rest of the program.
#pragma once
#include <cstdint>

namespace jaxspread {

using Index = std::int64_t;

constexpr int kMaxTileGates = 16;
constexpr int kMaxLanes = 16;
constexpr int kCornerEntries = 9;  // Of a kTriple gate. The five coefficients of a kMirror follow them.
constexpr int kOutputBlock = 8;  // Outputs that the general form accumulates at once.

enum class Form {
  kGeneral,  // Blocks of kOutputBlock columns, padded with zeros.
  kSmall,    // 2x2 or 4x4, row by row.
  kTriple,   // 4x4 that neither reads nor changes index 0: the 3x3 corner, row by row.
  kMirror,   // A kTriple that treats its two sites alike. Five more coefficients follow the corner.
  kWalsh,    // 16x16 in Walsh-Hadamard form: three coefficients for each output.
  kUniform,  // The same, with equal coefficients for all outputs.
  kFourier,  // 81x81 in Fourier form: five coefficients for each output.
  kCosine,   // The same, with equal coefficients for all outputs and no sine.
};

// A pair of qutrit labels is four digits modulo 3. This negates each of them.
static constexpr int negated(int p) { return p ? (3 - p % 3) % 3 + 3 * negated(p / 3) : 0; }

// The phase between qutrit pairs a and p is the dot product of the digits of a and dual(p).
static constexpr int dual(int p) { return p ? p / 3 % 3 + 3 * negated(p % 3) + 9 * dual(p / 9) : 0; }

// Of the transform of real numbers, entries k and negated(k) are conjugate. The one whose last
// nonzero digit is 1 leads: its place holds the real part, and the other's the imaginary part.
static constexpr bool leads(int k) { return k % 3 ? k % 3 == 1 : k && leads(k / 3); }

static constexpr bool is_triple(Form form) { return form == Form::kTriple || form == Form::kMirror; }

template <typename T>
struct Gate {
  Form form;
  Index size;
  Index first;  // 1 if index 0 is left alone, else 0.
  const T* coefficients;
};

// One sweep over the state. In a tile every gate has an axis of its own, and the vector lanes run
// along sites that no gate touches. Where the state is not laid out so, the tile is copied to a
// buffer that fits the cache.
template <typename T>
struct Pass {
  int gate_count;
  Gate<T> gates[kMaxTileGates];
  Index strides[kMaxTileGates];  // Of each gate's axis in the buffer, in vectors.
  Index rows;                    // Combinations of the levels of the tile's sites.
  const Index* state_offsets;    // Of each row in the state, in entries, ascending.
  const Index* buffer_offsets;   // Of each row in the buffer, in vectors.
  Index buffer_vectors;
  Index run;    // If not 0, this many rows are adjacent in the state and lanes need a transpose.
  Index width;  // Vectors in a row.
  Index vector_step;  // Between those vectors in the buffer.
  bool direct;  // If so there is no buffer, and `strides` are in the state.
};

// Where a tile lies: one offset per lane if the pass transposes, else one in all. `count` is the
// number of lanes that hold data.
struct Place {
  Index starts[kMaxLanes], count;
};

// A kTriple gate on two of four binary sites. `pair` counts (0,1), (0,2), (0,3), (1,2), (1,3), (2,3),
// where site k is bit k of an entry's index, and the gate's first site is the higher bit.
template <typename T>
struct Link {
  int pair;
  T coefficients[kCornerEntries];  // In a chain of kMirror gates, the five of that form.
};

// One gate of a block, or a chain of `links` on the entries of three or four binary sites.
// It acts at each of `bases`, on the entries that lie `entries` further on. Both are in bytes.
template <typename T>
struct Step {
  Gate<T> gate;
  const std::int32_t *bases, *entries;
  Index count;
  // For a derivative: the cotangent of the gate's marginal, if any, and where its slopes begin.
  Gate<T> transposed;
  const T* source;
  Index slot;
  const Link<T>* links = nullptr;
  Index link_count = 0;
};

// Successive steps on a few sites. They are repeated at each of `places`, in bytes.
template <typename T>
struct Group {
  const Step<T>* steps;
  const std::int32_t* places;
  Index step_count, place_count;
};

// One cell of Walker's alias table. `outcomes` has a byte for the level of each site, first for
// numbers below the threshold and then for the others.
struct Alias {
  std::uint32_t threshold, outcomes;
};

// The state of 16 generators, each Blackman and Vigna's xoshiro128++.
struct Generators {
  std::uint32_t words[4][16];
};

// What a sweep over the sites has found of each sample so far.
struct Survey {
  std::int32_t *size, *right, *left;
};

// Each takes the level of one site in `count` samples.
struct WalkLoops {
  // A row of the table has 2^bits cells. The second site has `levels` levels.
  void (*gate)(std::uint8_t* first, std::uint8_t* second, Index count, const Alias*, int levels, int bits, Generators&);
  // For the samples that hold `level`: adds `logarithm` to theirs, and `cost` to their costs.
  void (*damp)(const std::uint8_t*, Index count, int level, float logarithm, int cost, float* logarithms, std::int32_t* costs);
  Index (*count)(const std::uint8_t*, Index count, int level, const std::int32_t* weights);
  void (*survey)(const std::uint8_t*, Index count, std::int32_t site, const Survey&);
};

// out = a b. Each matrix has a distance between its rows, and `a` one between its columns too.
template <typename T>
struct Product {
  Index rows, inner, columns;
  const T* a;
  Index a_row, a_column;
  const T* b;
  Index b_row;
  T* out;
  Index out_row;
};

template <typename T>
struct Loops {
  int lanes;
  WalkLoops walk;
  void (*tile)(const Pass<T>&, T* state, const Place&, void* buffer);
  // Unless `sums` is null, it has one vector for each row, to which the tile is added on its way in.
  void (*block)(const Pass<T>&, const Group<T>*, Index groups, T* state, const Place&, void* buffer, void* sums);
  // Takes a tile of `cotangent` back through a block, and adds a vector for each entry of each matrix
  // to `slopes`. `memory` holds a buffer, one more for each group, the scratch, and a tape.
  void (*pull)(const Pass<T>&, const Group<T>*, Index groups, const T* state, T* cotangent, const Place&,
               void* memory, Index scratch, void* slopes);
  // Adds `rows` rows to `column_sums` and writes their own sums.
  void (*margins)(const T* state, Index rows, Index columns, double* row_sums, double* column_sums);
  void (*product)(const Product<T>&);
  void (*orthonormalise)(T* matrix, Index rows, Index columns, T* memory);
};

#define JAXSPREAD_DECLARE(name) \
  namespace name {              \
  template <typename T>         \
  Loops<T> loops();             \
  }
JAXSPREAD_DECLARE(portable)
JAXSPREAD_DECLARE(avx2)
JAXSPREAD_DECLARE(avx512)
#undef JAXSPREAD_DECLARE

}  // namespace jaxspread
