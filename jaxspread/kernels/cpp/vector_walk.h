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
  std::uint32_t noise[kBatch], cell[kBatch];
  Alias found[kBatch];
  for (; count > 0; count -= kBatch, first += kBatch, second += kBatch) {
    const Index batch = count < kBatch ? count : kBatch;
    draw(generators, noise, batch);
    for (Index k = 0; k < batch; ++k) cell[k] = (first[k] * levels + second[k]) << bits | noise[k] >> (32 - bits);
    _Pragma("GCC unroll 8") for (Index k = 0; k < batch; ++k) found[k] = table[cell[k]];
    for (Index k = 0; k < batch; ++k) {
      const std::uint32_t outcomes = found[k].outcomes, both = noise[k] << bits < found[k].threshold ? outcomes : outcomes >> 16;
      first[k] = both, second[k] = both >> 8;
    }
  }
}

void walk_damp(const std::uint8_t* __restrict row, Index count, int level, float logarithm, int cost,
               float* __restrict logarithms, std::int32_t* __restrict costs) {
  for (Index k = 0; k < count; ++k) {
    const std::int32_t hit = row[k] == level;
    logarithms[k] += hit * logarithm, costs[k] += -hit & cost;
  }
}

Index walk_count(const std::uint8_t* row, Index count, int level, const std::int32_t* weights) {
  std::int32_t found = 0;
  for (Index k = 0; k < count; ++k) found += weights[k] & -(row[k] == level);
  return found;
}

void survey_into(const std::uint8_t* __restrict row, Index count, std::int32_t site, std::int32_t* __restrict size,
                 std::int32_t* __restrict right, std::int32_t* __restrict left) {
  for (Index k = 0; k < count; ++k) {
    const std::int32_t occupied = row[k] != 0, before = size[k], last = right[k], first = left[k];
    right[k] = occupied ? site : last;
    left[k] = before ? first : site;
    size[k] = before + occupied;
  }
}

void walk_survey(const std::uint8_t* row, Index count, std::int32_t site, const Survey& survey) {
  survey_into(row, count, site, survey.size, survey.right, survey.left);
}

}  // namespace
}  // namespace jaxspread
