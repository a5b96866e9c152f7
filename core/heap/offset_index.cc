#include "headfirst/internal/offset_index.h"

#include <utility>

namespace headfirst::internal {

void OffsetIndex::Grow(Chain& chain) {
  // A collision is a mispredicted branch, so the table stays sparse while that is cheap.
  constexpr size_t kSparseBelow = size_t{1} << 18;
  const size_t count = buckets_.size() * (buckets_.size() < kSparseBelow ? 4 : 2);
  const std::vector<Slot> old = std::exchange(buckets_, std::vector<Slot>(count));
  mask_ = count - 1;
  grow_above_ = count / (count < kSparseBelow ? 8 : 2);
  for (Slot slot : old) {
    while (slot != kNoSlot) Link(chain, std::exchange(slot, chain[slot].next));
  }
}

}  // namespace headfirst::internal
