// The freed blocks of middling size that quick fit holds back from the heap.
#pragma once

#include <array>
#include <bit>
#include <cstdint>

#include "headfirst/heap.h"

namespace headfirst::internal {

// Such sizes seldom repeat exactly, so there is a stack for each sixteenth of a power of two.
class RecentBlocks {
 public:
  static constexpr uint64_t kSmallest = 2 * kKiB;
  static constexpr uint64_t kLargest = 128 * kKiB - kGranule;

  struct Block {
    uint64_t offset = 0;
    uint32_t size = 0;  // 0 for none.
    uint16_t span = 0;
  };

  // A block of at least `size` bytes, and less than an eighth more.
  // REQUIRES: `size` is from kSmallest to kLargest, as is that of a block below.
  Block Take(uint64_t size) {
    // Which of two stacks serves is close to random, hence no branch on that.
    const size_t own = StackOf(size);
    Stack& stack = stacks_[own + (stacks_[own].top().size < size)];
    const Block block = stack.top();
    stack.depth -= block.size != 0;
    return block;
  }

  // False if it has enough of that size.
  bool Keep(const Block& block) {
    Stack& stack = stacks_[StackOf(block.size)];
    if (stack.depth == kDeepest) return false;
    stack.blocks[++stack.depth] = block;
    return true;
  }

  // Forgets each block for which `taken` is true. False if there was none.
  template <typename Taken>
  bool RemoveIf(Taken taken) {
    bool any = false;
    for (Stack& stack : stacks_) {
      for (size_t place = stack.depth; place != 0; --place) {
        if (!taken(stack.blocks[place])) continue;
        stack.blocks[place] = stack.blocks[stack.depth--];
        any = true;
      }
    }
    return any;
  }

 private:
  static constexpr size_t kSteps = 16;
  // With more, the heap cannot merge enough, and an arena needs a larger region.
  static constexpr size_t kDeepest = 3;

  struct Stack {
    const Block& top() const { return blocks[depth]; }

    size_t depth = 0;
    std::array<Block, kDeepest + 1> blocks;  // The first stays none.
  };

  static size_t StackOf(uint64_t size) {
    const auto doublings = static_cast<size_t>(std::bit_width(size / kSmallest | 1) - 1);
    return doublings * kSteps + (size >> doublings) / (kSmallest / kSteps) - kSteps;
  }

  std::array<Stack, kSteps * std::bit_width(kLargest / kSmallest) + 1>
      stacks_;  // The last is empty.
};

}  // namespace headfirst::internal
