// The paper's algorithms, one function each.
#include "headfirst/heap.h"

#include <absl/strings/str_cat.h>

#include "headfirst/size.h"

namespace headfirst {

using internal::kEndSlot;
using internal::kNoSlot;

const char* PolicyName(Policy policy) {
  return policy == Policy::kHeadFirst ? "head-first" : "classic";
}

absl::Status Heap::Validate(const HeapOptions& options) {
  if (options.region_bytes < kMinRegionBytes || options.region_bytes > kMaxRegionBytes ||
      options.region_bytes % kGranule != 0) {
    return absl::InvalidArgumentError(absl::StrCat(
        "a region cannot have ", options.region_bytes,
        " bytes: give a size that is a multiple of 8, from ", FormatSize(kMinRegionBytes),
        " to the limit of ", FormatSize(kMaxRegionBytes)));
  }
  if (options.head_reserve_percent < 0 || options.head_reserve_percent > 100) {
    return absl::InvalidArgumentError(absl::StrCat("the head reserve cannot be ",
                                                   options.head_reserve_percent,
                                                   ": give a percentage from 0 to 100"));
  }
  return absl::OkStatus();
}

Heap::Heap(const HeapOptions& options, uint64_t managed_bytes)
    : options_(options), managed_bytes_(managed_bytes) {
  // The classic policy is the one whose head never has enough to spare.
  const int percent = options.policy == Policy::kClassic ? 100 : options.head_reserve_percent;
  head_reserve_bytes_ = (options.region_bytes * static_cast<uint64_t>(percent) + 99) / 100;
}

absl::StatusOr<Heap> Heap::Create(const HeapOptions& options) {
  if (absl::Status valid = Validate(options); !valid.ok()) return valid;
  Heap heap(options, options.region_bytes);
  const Slot whole = heap.AddHole(kEndSlot, kHeaderBytes, options.region_bytes - kHeaderBytes);
  heap.ChunkUp(whole, kGranule);
  heap.seam_ = heap.chain_[whole].right;
  return heap;
}

// The head if it can spare the bytes, else the best fit.
inline Heap::Slot Heap::Find(uint64_t size) const {
  const bool may_serve = used_bytes_ + head_reserve_bytes_ < managed_bytes_;  // Spares a look.
  return may_serve && HeadServes(Head(), size) ? Head() : holes_.BestFit(chain_, size);
}

// Merges adjacent free blocks, if together they serve the request. They meet only at the seam.
Heap::Slot Heap::Stitch(uint64_t size) {
  const uint64_t stitched = StitchedSize();
  if (stitched < size) return kNoSlot;
  const Slot left = chain_[seam_].left;
  holes_.Remove(chain_, seam_);
  chain_.Erase(seam_);
  holes_.Move(chain_, left, chain_[left].offset, stitched);
  return left;
}

// Algorithm 3: halves a hole, if the left half still holds the request.
void Heap::ChunkUp(Slot hole, uint64_t size) {
  const Node whole = chain_[hole];
  const uint64_t half = RoundDown(whole.size / 2, kGranule);
  if (half < size + kHeaderBytes) return;
  holes_.Move(chain_, hole, whole.offset, half - kHeaderBytes);
  AddHole(hole, whole.offset + half, whole.size - half);
}

// Algorithm 4: takes `size` bytes out of a hole, and finds a use for the surplus.
[[gnu::always_inline]] inline Heap::Slot Heap::SpaceFit(Slot hole, uint64_t size) {
  Node& block = chain_[hole];
  const uint64_t surplus = block.size - size;
  const Node& right = chain_[block.right];
  const Node& left = chain_[block.left];

  if (surplus != 0 && right.free()) {
    holes_.Remove(chain_, hole);
    holes_.Move(chain_, block.right, right.offset - surplus, right.size + surplus);
    block.size = size;
  } else if (surplus != 0 && left.free()) {
    holes_.Remove(chain_, hole);
    holes_.Move(chain_, block.left, left.offset, left.size + surplus);
    block.offset += surplus;
    block.size = size;
  } else if (surplus > kSplitAbove) {
    holes_.Move(chain_, hole, block.offset, surplus - kHeaderBytes);
    return chain_.InsertAfter(hole, block.offset + surplus, size);
  } else {
    holes_.Remove(chain_, hole);
  }
  return hole;
}

// Algorithms 1 and 2.
Heap::Slot Heap::Place(uint64_t size) {
  if (size == 0 || size > options_.region_bytes) return kNoSlot;
  size = RoundUp(size, kGranule);
  Slot hole = Find(size);
  if (hole == kNoSlot) hole = Stitch(size);
  if (hole == kNoSlot) return kNoSlot;
  if (options_.policy == Policy::kClassic) ChunkUp(hole, size);
  return MarkUsed(SpaceFit(hole, size));
}

// Algorithm 5. Whose block it is, is for the caller to know.
Heap::Slot Heap::Free(uint64_t offset) {
  const Slot slot = used_.Remove(chain_, offset);
  if (slot == kNoSlot) return kNoSlot;
  const Node& block = chain_[slot];
  const Node& left = chain_[block.left];
  const Node& right = chain_[block.right];
  used_bytes_ -= block.size;

  if (left.free()) {
    const uint64_t merged_end = right.free() ? right.end() : block.end();
    if (right.free()) {
      holes_.Remove(chain_, block.right);
      chain_.Erase(block.right);
    }
    holes_.Move(chain_, block.left, left.offset, merged_end - left.offset);
    chain_.Erase(slot);
    return block.left;
  }
  if (right.free()) {
    holes_.Move(chain_, block.right, offset, right.end() - offset);
    chain_.Erase(slot);
    return block.right;
  }
  holes_.Insert(chain_, slot);
  return slot;
}

}  // namespace headfirst
