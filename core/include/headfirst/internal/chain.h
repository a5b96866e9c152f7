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
    if (spare_ == kNoSlot) [[unlikely]] {
      AddSpares();
    }
    const Slot slot = spare_;
    const Slot right = nodes_[left].right;
    spare_ = nodes_[slot].next;
    nodes_[slot] = {.offset = offset, .size = size, .left = left, .right = right};
    nodes_[left].right = slot;
    nodes_[right].left = slot;
    return slot;
  }

  // REQUIRES: no index holds the node.
  void Erase(Slot slot) {
    Node& node = nodes_[slot];
    nodes_[node.left].right = node.right;
    nodes_[node.right].left = node.left;
    node.size = 0;
    node.next = spare_;
    spare_ = slot;
  }

 private:
  [[gnu::noinline]] void AddSpares() {
    constexpr Slot kAtOnce = 128;
    spare_ = static_cast<Slot>(nodes_.size());
    nodes_.resize(nodes_.size() + kAtOnce);
    for (Slot slot = spare_; slot + 1 < nodes_.size(); ++slot) nodes_[slot].next = slot + 1;
  }

  std::vector<Node> nodes_ = std::vector<Node>(2);
  Slot spare_ = kNoSlot;
};

}  // namespace headfirst::internal
