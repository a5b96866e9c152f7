// A heap from its used blocks alone. Free blocks are what lies between them.
#include <absl/strings/str_cat.h>

#include "headfirst/heap.h"

namespace headfirst {

absl::StatusOr<Heap> Heap::Restore(const HeapOptions& options, std::span<Extent> used, bool seam) {
  constexpr uint64_t kSmallestBlock = kHeaderBytes + kGranule;
  const absl::StatusOr<Heap> fresh = Create(options);
  if (!fresh.ok()) return fresh.status();
  const uint64_t seam_position = seam ? fresh->At(fresh->seam_).position() : 0;

  Heap heap(options, options.region_bytes);
  uint64_t covered = 0;
  const auto add_hole = [&](uint64_t end) {
    const uint64_t offset = std::exchange(covered, end) + kHeaderBytes;
    return heap.AddHole(heap.chain_.last(), offset, end - offset);
  };
  const auto free_until = [&](uint64_t end) {
    if (end < covered + kSmallestBlock) return end == covered;
    if (seam_position >= covered + kSmallestBlock && seam_position + kSmallestBlock <= end) {
      add_hole(seam_position);
      heap.seam_ = add_hole(end);
    } else {
      add_hole(end);
    }
    return true;
  };

  for (Extent& block : used) {
    const bool inside = block.offset >= kHeaderBytes && block.offset < options.region_bytes &&
                        block.size != 0 && block.size <= options.region_bytes - block.offset;
    if (!inside || (block.offset | block.size) % kGranule != 0 || !free_until(block.position())) {
      return absl::InvalidArgumentError(absl::StrCat("no heap has a block of ", block.size,
                                                     " bytes at offset ", block.offset,
                                                     " beside the others"));
    }
    block.slot =
        heap.MarkUsed(heap.chain_.InsertAfter(heap.chain_.last(), block.offset, block.size));
    covered = block.end();
  }
  if (free_until(options.region_bytes)) return heap;
  return absl::InvalidArgumentError("the last block leaves less than a block after it");
}

}  // namespace headfirst
