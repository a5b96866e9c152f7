// The freed blocks of middling size that quick fit holds back from the heap.
#pragma once

#include <array>
#include <bit>
#include <cstdint>
#include <span>
#include <utility>

#include "headfirst/heap.h"

namespace headfirst::internal {

// Such sizes seldom repeat exactly, so it keeps two blocks for each eighth of a power of two. An
// Extent whose size is 0 stands for none.
class RecentBlocks {
 public:
  static constexpr uint64_t kSmallest = 2 * kKiB;
  static constexpr uint64_t kLargest = 128 * kKiB - kGranule;

  // A block of at least `size` bytes, and less than an eighth more.
  // REQUIRES: `size` is from kSmallest to kLargest, as is that of a block below.
  Extent Take(uint64_t size) {
    for (Extent& kept : Bin(size)) {
      if (kept.size >= size) return std::exchange(kept, {});
    }
    return {};
  }

  // Returns the block that it does not keep: the smallest, which serves the fewest requests.
  Extent Keep(const Extent& block) {
    const std::span<Extent, 2> bin = Bin(block.size);
    Extent& smaller = bin[bin[1].size < bin[0].size];
    return smaller.size <= block.size ? std::exchange(smaller, block) : block;
  }

  std::span<Extent> blocks() { return blocks_; }

 private:
  std::span<Extent, 2> Bin(uint64_t size) {
    const auto doublings = static_cast<size_t>(std::bit_width(size / kSmallest / 2));
    const size_t bin = doublings * 8 + (size >> doublings) / (kSmallest / 8) - 8;
    return blocks().subspan(2 * bin).first<2>();
  }

  std::array<Extent, 2 * 8 * std::bit_width(kLargest / kSmallest)> blocks_ = {};
};

}  // namespace headfirst::internal
