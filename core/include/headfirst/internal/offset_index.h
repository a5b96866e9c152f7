// Finds a used block from its offset, without reading the region.
#pragma once

#include <cstdint>
#include <vector>

#include "headfirst/internal/chain.h"

namespace headfirst::internal {

// A hash table chained through Node::next, so that it costs a few bytes a block.
class OffsetIndex {
 public:
  size_t size() const { return size_; }

  Slot Find(const Chain& chain, uint64_t offset) const {
    Slot slot = buckets_[Bucket(offset)];
    while (slot != kNoSlot && chain[slot].offset != offset) slot = chain[slot].next;
    return slot;
  }

  void Insert(Chain& chain, Slot slot) {
    if (++size_ > grow_above_) [[unlikely]] {
      Grow(chain);
    }
    Link(chain, slot);
  }

  // Returns the slot that it removed, or kNoSlot.
  Slot Remove(Chain& chain, uint64_t offset) {
    for (Slot* link = &buckets_[Bucket(offset)]; *link != kNoSlot; link = &chain[*link].next) {
      const Slot slot = *link;
      if (chain[slot].offset == offset) [[likely]] {
        *link = chain[slot].next;
        --size_;
        return slot;
      }
    }
    return kNoSlot;
  }

 private:
  static constexpr size_t kFirstBuckets = 4096;

  // Pages are scattered over the table, but the offsets within a page keep their order. Blocks
  // that are neighbours in the region thus share cache lines here, and never a bucket.
  size_t Bucket(uint64_t offset) const {
    constexpr uint64_t kGoldenRatio = 0x9E3779B97F4A7C15;
    return ((((offset >> 12) * kGoldenRatio) >> 32) + (offset >> 4)) & mask_;
  }

  void Link(Chain& chain, Slot slot) {
    Slot& bucket = buckets_[Bucket(chain[slot].offset)];
    chain[slot].next = bucket;
    bucket = slot;
  }

  void Grow(Chain& chain);

  std::vector<Slot> buckets_ = std::vector<Slot>(kFirstBuckets);
  size_t mask_ = kFirstBuckets - 1;
  size_t size_ = 0;
  size_t grow_above_ = kFirstBuckets / 8;
};

}  // namespace headfirst::internal
