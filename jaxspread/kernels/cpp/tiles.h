// How one pass over the state is cut into tiles, and where the entries of each tile lie.
#pragma once
#include <algorithm>
#include <utility>
#include <vector>

#include "work.h"

namespace jaxspread {

using Sizes = std::vector<Index>;

// Half of the second-level cache that commonly goes with each width of vector.
constexpr Index kTileVectors = 8192;
constexpr Index kRowBytes = 2048;   // Longer rows gain nothing.
constexpr Index kShortestRun = 32;  // Fewer adjacent entries than this waste cache lines.

struct alignas(64) Line {
  char bytes[64];
};

template <typename T>
class Tiles {
 public:
  Index count() const { return pass_.run ? (positions_ + lanes_ - 1) / lanes_ : positions_ * pieces_; }
  Index buffer_lines() const { return (pass_.buffer_vectors + scratch_) * lanes_ * sizeof(T) / sizeof(Line) + 1; }

 protected:
  Tiles(const Sizes& levels, std::vector<bool> touched, int lanes)
      : lanes_(lanes), edge_(levels.size()), inside_(std::move(touched)) {
    while (edge_ > 0 && !inside_[edge_ - 1]) adjacent_ *= levels[--edge_];
  }

  // Chooses how a tile is copied to its buffer. Idle sites among the fastest may join the tile,
  // to give runs that are worth transposing.
  void plan_copy(const Sizes& levels) {
    pass_.width = 1;
    if (adjacent_ >= kShortestRun) {
      Index rows = 1;
      for (Index site = 0; site < edge_; ++site) rows *= inside_[site] ? levels[site] : 1;
      // Rows are whole cache lines where they can be, or two tiles would fetch the same line.
      const Index bytes = lanes_ * sizeof(T), most = std::clamp<Index>(kTileVectors / rows, 1, kRowBytes / bytes);
      const Index vectors = (adjacent_ + lanes_ - 1) / lanes_, line = std::min<Index>(most, sizeof(Line) / bytes);
      const Index lines = (vectors + line - 1) / line, fewest = (lines + most / line - 1) / (most / line);
      pass_.width = std::min(vectors, (lines + fewest - 1) / fewest * line);
      pieces_ = (vectors + pass_.width - 1) / pass_.width;
      return;
    }
    adjacent_ = pass_.run = 1, edge_ = levels.size();
    for (Index site = edge_ - 1; site >= 0 && (inside_[site] || pass_.run < kShortestRun); --site) {
      pass_.run *= levels[site], inside_[site] = true;
    }
  }

  // Sites from `edge_` on lie along the lanes. The others index either rows or tiles. `step` is
  // the distance in the buffer between the levels of each site.
  void list_rows(const Sizes& levels, const Sizes& step) {
    Index stride = adjacent_;
    for (Index site = edge_ - 1; site >= 0; stride *= levels[site--]) {
      if (inside_[site]) {
        extend(state_offsets_, levels[site], stride), extend(buffer_offsets_, levels[site], step[site]);
      } else {
        outer_.push_back({levels[site], stride});
        positions_ *= levels[site];
      }
    }
    pass_.rows = state_offsets_.size();
    pass_.state_offsets = state_offsets_.data();
    pass_.buffer_offsets = buffer_offsets_.data();
  }

  // Adds a slower axis to a table of offsets.
  template <typename Offset>
  static void extend(std::vector<Offset>& offsets, Index size, Index stride) {
    const Index rows = offsets.size();
    offsets.resize(rows * size);
    for (Index row = rows; row < rows * size; ++row) offsets[row] = offsets[row - rows] + stride;
  }

  Place locate(Index tile) const {
    Place place;
    if (pass_.run) {
      place.count = std::min<Index>(lanes_, positions_ - tile * lanes_);
      for (Index k = 0; k < place.count; ++k) place.starts[k] = offset(tile * lanes_ + k);
    } else {
      const Index skipped = tile % pieces_ * pass_.width * lanes_;
      place.count = std::min(pass_.width * lanes_, adjacent_ - skipped);
      place.starts[0] = offset(tile / pieces_) + skipped;
    }
    return place;
  }

  Pass<T> pass_{};
  int lanes_;
  Index edge_, adjacent_ = 1, pieces_ = 1, scratch_ = 0;
  std::vector<bool> inside_;

 private:
  Index offset(Index position) const {
    Index sum = 0;
    for (auto [size, stride] : outer_) sum += position % size * stride, position /= size;
    return sum;
  }

  Sizes state_offsets_{0}, buffer_offsets_{0};
  std::vector<std::pair<Index, Index>> outer_;
  Index positions_ = 1;
};

}  // namespace jaxspread
