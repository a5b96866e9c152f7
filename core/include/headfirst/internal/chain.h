// The paper's doubly linked chain of blocks, kept in a table outside the region.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

namespace headfirst::internal {

// A node's index in the table. It stays the same for as long as a block is in use.
using Slot = uint32_t;

// No node. Its entry in the table absorbs writes, which spares list code a branch.
inline constexpr Slot kNoSlot = 0;
// The fence that closes the chain into a ring: the first block is to its right.
inline constexpr Slot kEndSlot = 1;

struct alignas(32) Node {
  static constexpr Slot kNotFree = UINT32_MAX;

  uint64_t offset = 0;
  uint64_t size = 0;  // 0 in fences and spare nodes only.
  Slot left = kEndSlot;
  Slot right = kEndSlot;
  // Links for the index that holds the node: HoleIndex while it is free, else OffsetIndex.
  Slot prev = kNotFree;
  Slot next = kNoSlot;

  bool free() const { return prev != kNotFree; }
  uint64_t end() const { return offset + size; }
};

class Chain {
 public:
  Node& operator[](Slot slot) { return nodes_[slot]; }
  const Node& operator[](Slot slot) const { return nodes_[slot]; }

  Slot first() const { return nodes_[kEndSlot].right; }
  Slot last() const { return nodes_[kEndSlot].left; }

  // One more than the largest slot so far.
  size_t slots() const { return nodes_.size(); }

  // Links a new node, not yet free, to the right of `left`. Invalidates references to nodes.
  Slot InsertAfter(Slot left, uint64_t offset, uint64_t size) {
    if (spare_count_ < kLookAhead) [[unlikely]] {
      AddSpares();
    }
    const Slot slot = spares_[--spare_count_];
    const Slot right = nodes_[left].right;
    __builtin_prefetch(&nodes_[spares_[spare_count_ + 1 - kLookAhead]], /*write=*/1);
    nodes_[slot] = {.offset = offset, .size = size, .left = left, .right = right};
    nodes_[left].right = slot;
    nodes_[right].left = slot;
    return slot;
  }

  // REQUIRES: no index holds the node.
  [[gnu::always_inline]] void Erase(Slot slot) {
    Node& node = nodes_[slot];
    nodes_[node.left].right = node.right;
    nodes_[node.right].left = node.left;
    node.size = 0;
    spares_[spare_count_++] = slot;
  }

 private:
  static constexpr size_t kLookAhead = 4;

  [[gnu::noinline]] void AddSpares() {
    constexpr Slot kAtOnce = 128;
    nodes_.resize(nodes_.size() + kAtOnce);
    spares_.resize(nodes_.size());
    for (Slot i = 1; i <= kAtOnce; ++i) spares_[spare_count_++] = static_cast<Slot>(slots()) - i;
  }

  std::vector<Node> nodes_ = std::vector<Node>(2);
  // A stack with room for every slot. A list through the nodes could not be prefetched.
  std::vector<Slot> spares_;
  size_t spare_count_ = 0;
};

}  // namespace headfirst::internal
