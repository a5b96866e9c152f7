// Answers "which is the smallest free block of at least this size?" without a search.
#pragma once

#include <array>
#include <bit>
#include <cstdint>
#include <tuple>

#include <absl/container/btree_set.h>

#include "headfirst/internal/chain.h"

namespace headfirst::internal {

// Small holes sit in one list for each size, newest first, under a two-level bitmap. Large holes
// sit in a B-tree, except for the few that changed last. Those, the head among them, are cut and
// merged over and over, and wait in `recent_`, where a change of size costs nothing.
//
// A node is free exactly while this index holds it.
class HoleIndex {
 public:
  size_t size() const { return size_; }

  // The smallest hole of at least `size` bytes, or kNoSlot. REQUIRES: `size` is a multiple of 8.
  Slot BestFit(const Chain& chain, uint64_t size) const {
    if (size < kLarge) [[likely]] {
      const size_t bin = size / 8;
      const size_t word = bin / 64;
      if (const uint64_t bits = words_[word] >> (bin % 64); bits != 0) {
        return bins_[bin + Lowest(bits)];
      }
      for (uint64_t above = summary_ & (~uint64_t{1} << word); above != 0; above &= above - 1) {
        const size_t next = Lowest(above);
        if (words_[next] != 0) return bins_[next * 64 + Lowest(words_[next])];
        summary_ ^= uint64_t{1} << next;
      }
    }
    return BestLarge(chain, size);
  }

  // The largest hole, or kNoSlot.
  Slot Largest(const Chain& chain) const;

  void Insert(Chain& chain, Slot slot) {
    ++size_;
    Add(chain, slot);
  }

  void Remove(Chain& chain, Slot slot) {
    --size_;
    Drop(chain, slot);
    chain[slot].prev = Node::kNotFree;
  }

  // Gives a hole new bounds.
  [[gnu::always_inline]] void Move(Chain& chain, Slot slot, uint64_t offset, uint64_t size) {
    Node& node = chain[slot];
    const bool stays = node.prev == kInRecent && size >= kLarge;
    if (!stays) Drop(chain, slot);
    node.offset = offset;
    node.size = size;
    if (!stays) Add(chain, slot);
  }

  // True if this holds size() holes, each of them free and filed under its present size.
  bool Consistent(const Chain& chain) const;

 private:
  static constexpr size_t kBins = size_t{64} * 64;
  static constexpr uint64_t kLarge = kBins * 8;
  // Node::prev of a large hole. Node::next of a recent one is its place in `recent_`.
  static constexpr Slot kInRecent = Node::kNotFree - 1;
  static constexpr Slot kInTree = Node::kNotFree - 2;

  using Key = std::tuple<uint64_t, uint64_t, Slot>;  // Size, offset, slot.

  static size_t Lowest(uint64_t bits) { return static_cast<size_t>(std::countr_zero(bits)); }
  static Key KeyOf(const Chain& chain, Slot slot) {
    return {chain[slot].size, chain[slot].offset, slot};
  }

  void Add(Chain& chain, Slot slot) {
    Node& node = chain[slot];
    if (node.size >= kLarge) [[unlikely]] {
      return AddLarge(chain, slot);
    }
    const size_t bin = node.size / 8;
    node.prev = kNoSlot;
    node.next = bins_[bin];
    chain[node.next].prev = slot;
    bins_[bin] = slot;
    words_[bin / 64] |= uint64_t{1} << (bin % 64);
    summary_ |= uint64_t{1} << (bin / 64);
  }

  // Whether a hole is first or last in its list is close to random, hence no branches on that.
  void Drop(Chain& chain, Slot slot) {
    const Node& node = chain[slot];
    if (node.size >= kLarge) [[unlikely]] {
      return DropLarge(chain, slot);
    }
    const size_t bin = node.size / 8;
    const Slot prev = node.prev;
    const Slot next = node.next;
    const std::array<Slot*, 2> links = {&chain[prev].next, &bins_[bin]};
    *links[prev == kNoSlot] = next;
    chain[next].prev = prev;
    words_[bin / 64] ^= uint64_t{(prev | next) == kNoSlot} << (bin % 64);
  }

  Slot BestLarge(const Chain& chain, uint64_t size) const;
  void AddLarge(Chain& chain, Slot slot);
  void DropLarge(Chain& chain, Slot slot);

  size_t size_ = 0;
  // Bit w: words_[w] may be other than 0. It is BestFit that clears a stale one.
  mutable uint64_t summary_ = 0;
  std::array<uint64_t, kBins / 64> words_{};  // Bit b of word w: bins_[64 * w + b] is not empty.
  std::array<Slot, 4> recent_{};
  size_t next_evicted_ = 0;
  absl::btree_set<Key> tree_;
  std::array<Slot, kBins> bins_{};
};

}  // namespace headfirst::internal
