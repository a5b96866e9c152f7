// Where a picture of the region puts each byte, and which of its cells a block covers.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "core/support/range_set.h"
#include "headfirst/heap.h"

namespace headfirst {

// A sparse region is mostly one or two vast gaps, beside which no block would show. So the middle
// of each is left out. Until Consider is called, nothing is.
class MapScale {
 public:
  MapScale(uint64_t region_bytes, uint64_t used_bytes)
      : region_bytes_(region_bytes), used_bytes_(used_bytes) {}

  // Takes the free blocks, in any order.
  void Consider(Range gap) {
    const uint64_t margin = used_bytes_ / 16 + 64;
    if (used_bytes_ == 0 || gap.size() < std::max(64 * margin, region_bytes_ / 64)) return;
    const Range middle = {gap.begin + margin, gap.end - margin};
    const auto next = std::ranges::lower_bound(left_out_, middle.begin, {}, &Range::end);
    // Blocks that were read at different times may overlap.
    if (next == left_out_.end() || middle.end < next->begin) left_out_.insert(next, middle);
  }

  // From left to right.
  const std::vector<Range>& left_out() const { return left_out_; }

  // How many bytes are drawn before this position of the region, and the reverse.
  uint64_t Drawn(uint64_t position) const {
    uint64_t drawn = position;
    for (const Range gap : left_out_) drawn -= Range{gap.begin, std::min(gap.end, position)}.size();
    return drawn;
  }
  uint64_t Position(uint64_t drawn) const {
    for (const Range gap : left_out_) drawn += drawn >= gap.begin ? gap.size() : 0;
    return drawn;
  }

 private:
  uint64_t region_bytes_;
  uint64_t used_bytes_;
  std::vector<Range> left_out_;
};

// The `shown` part of the region, cut into at most `most` cells of a multiple of `unit` bytes.
class MapCells {
 public:
  MapCells(const MapScale& scale, Range shown, uint64_t most, uint64_t unit = 1)
      : scale_(scale), shown_(shown), bytes_(RoundUp((Drawn(shown.end) + most - 1) / most, unit)) {}

  uint64_t cell_bytes() const { return bytes_; }
  size_t size() const { return (Drawn(shown_.end) + bytes_ - 1) / bytes_; }

  // Calls `add(cell, bytes)` for each cell that the block or its header covers.
  void Spread(uint64_t offset, uint64_t size, const auto& add) const {
    const uint64_t end = Drawn(offset + size);
    for (uint64_t at = Drawn(offset - kHeaderBytes); at < end; at += bytes_ - at % bytes_)
      add(at / bytes_, std::min(end - at, bytes_ - at % bytes_));
  }

 private:
  uint64_t Drawn(uint64_t position) const {
    return scale_.Drawn(std::clamp(position, shown_.begin, shown_.end)) - shown_.begin;
  }

  const MapScale& scale_;
  const Range shown_;
  const uint64_t bytes_;
};

}  // namespace headfirst
