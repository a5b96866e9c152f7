// Reading a heap: its rows, its figures and its invariants.
#include <absl/strings/str_cat.h>

#include "headfirst/heap.h"

namespace headfirst {
namespace {

using internal::kEndSlot;

absl::Status Broken(int invariant, const char* what, uint64_t offset) {
  return absl::InternalError(
      absl::StrCat("heap invariant ", invariant, " is broken near offset ", offset, ": ", what));
}

}  // namespace

std::optional<HeapRow> Heap::Row(Slot slot) const {
  const Node& node = chain_[slot];
  if (node.size == 0) return std::nullopt;
  return HeapRow{At(slot), chain_[node.left].offset, node.free()};
}

std::optional<HeapRow> Heap::Seek(uint64_t position, uint32_t slot_hint) const {
  if (position == 0) return Row(chain_.first());
  if (slot_hint < chain_.slots()) {
    if (const auto row = Row(slot_hint); row && row->position() == position) return row;
  }
  Slot best = kEndSlot;
  uint64_t best_offset = UINT64_MAX;
  for (Slot slot = 0; slot < chain_.slots(); ++slot) {
    const Node& node = chain_[slot];
    if (node.size != 0 && node.offset - kHeaderBytes >= position && node.offset < best_offset) {
      best = slot;
      best_offset = node.offset;
    }
  }
  return Row(best);
}

std::vector<HeapRow> Heap::Layout() const {
  std::vector<HeapRow> rows;
  for (Slot slot = chain_.first(); slot != kEndSlot; slot = chain_[slot].right) {
    if (const auto row = Row(slot)) rows.push_back(*row);
  }
  return rows;
}

HeapStats Heap::Stats() const {
  HeapStats stats;
  stats.region_bytes = managed_bytes_;
  stats.used_blocks = used_.size();
  stats.free_blocks = holes_.size();
  stats.used_bytes = used_bytes_;
  stats.overhead_bytes = (stats.used_blocks + stats.free_blocks) * kHeaderBytes;
  stats.free_bytes = stats.region_bytes - stats.used_bytes - stats.overhead_bytes;

  // Stitching turns the header at the seam into addressable bytes, which are not yet free ones.
  const uint64_t largest = chain_[holes_.Largest(chain_)].size;
  const uint64_t stitched = StitchedSize();
  stats.largest_allocatable_bytes = std::max(largest, stitched);
  stats.external_fragmentation_bytes =
      stats.free_bytes - (stitched > largest + kHeaderBytes ? stitched - kHeaderBytes : largest);
  return stats;
}

absl::Status Heap::CheckInvariants() const {
  uint64_t covered = 0;
  uint64_t used_bytes = 0;
  size_t used_blocks = 0;
  size_t free_blocks = 0;
  for (Slot left = kEndSlot, slot = chain_.first();; left = slot, slot = chain_[slot].right) {
    if (slot >= chain_.slots() || chain_[slot].left != left) {
      return Broken(1, "the links disagree", chain_[left].offset);
    }
    if (slot == kEndSlot) break;
    const Node& node = chain_[slot];
    const bool is_fence = node.size == 0 && !node.free() && node.offset == chain_[left].end();
    if (is_fence && managed_bytes_ != options_.region_bytes) continue;
    if (chain_[left].size != 0 && node.offset != chain_[left].end() + kHeaderBytes) {
      return Broken(2, "a block does not start where the last one ends", node.offset);
    }
    if (node.size == 0 || node.size % kGranule != 0) {
      return Broken(3, "a size is not a positive multiple of 8", node.offset);
    }
    covered += kHeaderBytes + node.size;
    if (node.free()) {
      if (chain_[left].free() && slot != seam_) return Broken(4, "two holes touch", node.offset);
      ++free_blocks;
    } else {
      if (used_.Find(chain_, node.offset) != slot) {
        return Broken(6, "a used block is not indexed", node.offset);
      }
      ++used_blocks;
      used_bytes += node.size;
    }
  }
  if (covered != managed_bytes_) return Broken(2, "the chain ends elsewhere", covered);
  if (free_blocks != holes_.size() || !holes_.Consistent(chain_)) {
    return Broken(5, "the hole index differs from the chain", 0);
  }
  if (used_blocks != used_.size()) return Broken(6, "the offset index has strays", 0);
  if (used_bytes != used_bytes_) return Broken(7, "the total of used bytes is off", 0);
  return absl::OkStatus();
}

}  // namespace headfirst
