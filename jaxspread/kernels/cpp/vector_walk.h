// The inner loops of the Monte Carlo walk. Included by vector_loops.cc alone.
#pragma once
#include "work.h"

namespace jaxspread {
namespace {

void draw(Generators& generators, std::uint32_t* __restrict out, Index count) {
  Generators own = generators;
  auto& s = own.words;
  for (Index done = 0; done < count; done += 16) {
    for (int k = 0; k < 16; ++k) {
      const std::uint32_t sum = s[0][k] + s[3][k], shifted = s[1][k] << 9;
      out[done + k] = (sum << 7 | sum >> 25) + s[0][k];
      s[2][k] ^= s[0][k], s[3][k] ^= s[1][k], s[1][k] ^= s[2][k], s[0][k] ^= s[3][k];
      s[2][k] ^= shifted, s[3][k] = s[3][k] << 11 | s[3][k] >> 21;
    }
  }
  generators = own;
}

void walk_gate(std::uint8_t* __restrict first, std::uint8_t* __restrict second, Index count,
               const Alias* __restrict table, int levels, int bits, Generators& generators) {
  constexpr Index kBatch = 256;
  std::uint32_t noise[kBatch], cell[kBatch], threshold[kBatch], outcomes[kBatch];
  for (; count > 0; count -= kBatch, first += kBatch, second += kBatch) {
    const Index batch = count < kBatch ? count : kBatch;
    draw(generators, noise, batch);
    for (Index k = 0; k < batch; ++k) cell[k] = (first[k] * levels + second[k]) << bits | noise[k] >> (32 - bits);
    for (Index k = 0; k < batch; ++k) {
      const Alias& found = table[cell[k]];
      threshold[k] = found.threshold;
      outcomes[k] = found.below[0] | found.below[1] << 8 | found.above[0] << 16 | std::uint32_t{found.above[1]} << 24;
    }
    for (Index k = 0; k < batch; ++k) {
      const std::uint32_t both = noise[k] << bits < threshold[k] ? outcomes[k] : outcomes[k] >> 16;
      first[k] = both, second[k] = both >> 8;
    }
  }
}

void walk_damp(const std::uint8_t* __restrict row, Index count, std::uint8_t level, double factor,
               double* __restrict weights) {
  for (Index k = 0; k < count; ++k) {
    const double hit = std::int32_t{row[k] == level};
    weights[k] *= hit * factor + (1 - hit);
  }
}

Index walk_count(const std::uint8_t* row, Index count, std::uint8_t level) {
  std::int32_t found = 0;
  for (Index k = 0; k < count; ++k) found += row[k] == level;
  return found;
}

void walk_survey(const std::uint8_t* __restrict row, Index count, std::int32_t site, const Survey& survey) {
  std::int32_t *__restrict size = survey.size, *__restrict right = survey.right, *__restrict left = survey.left;
  for (Index k = 0; k < count; ++k) {
    const std::int32_t occupied = -(row[k] != 0), before = size[k];
    right[k] = (site & occupied) | (right[k] & ~occupied);
    left[k] = before ? left[k] : right[k];
    size[k] = before - occupied;
  }
}

}  // namespace
}  // namespace jaxspread
