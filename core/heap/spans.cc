// A heap over stretches of memory that come and go. A fence follows each: a node of size 0 that is
// never free, so that no block merges across it.
#include "headfirst/heap.h"

namespace headfirst {

Heap Heap::WithoutSpans() { return Heap({kMaxRegionBytes}, 0); }

Heap::Span Heap::AddSpan(uint64_t position, uint64_t bytes) {
  const Slot hole = AddHole(internal::kEndSlot, position + kHeaderBytes, bytes - kHeaderBytes);
  managed_bytes_ += bytes;
  head_reserve_bytes_ = bytes / 100 * options_.head_reserve_percent;
  smallest_span_size_ = std::min(smallest_span_size_, chain_[hole].size);
  return Span{chain_.InsertAfter(hole, position + bytes, 0)};
}

bool Heap::IsEmpty(Span span) const {
  const Node& last = chain_[chain_[static_cast<Slot>(span)].left];
  return last.free() && chain_[last.left].size == 0;
}

void Heap::RemoveSpan(Span span) {
  const auto fence = static_cast<Slot>(span);
  for (Slot slot = chain_[fence].left; chain_[slot].size != 0; slot = chain_[fence].left) {
    managed_bytes_ -= chain_[slot].size + kHeaderBytes;
    if (chain_[slot].free()) {
      holes_.Remove(chain_, slot);
    } else {
      used_bytes_ -= chain_[slot].size;
      used_.Remove(chain_, chain_[slot].offset);
    }
    chain_.Erase(slot);
  }
  chain_.Erase(fence);
}

}  // namespace headfirst
