// Blocks whose place is prescribed, which the paper does not have: aligned and resized ones.
#include <absl/strings/str_cat.h>

#include "headfirst/heap.h"

namespace headfirst {
namespace {

using internal::kNoSlot;

// The bytes that alignment skips at the front of a hole stay a hole, so there are none or this
// many.
constexpr uint64_t kSmallestHole = kHeaderBytes + kGranule;

// The lowest aligned offset for `size` bytes in the hole [begin, end), or 0.
uint64_t LowestFit(uint64_t begin, uint64_t end, uint64_t size, uint64_t alignment) {
  const uint64_t offset =
      begin % alignment == 0 ? begin : RoundUp(begin + kSmallestHole, alignment);
  return offset + size <= end ? offset : 0;
}

// REQUIRES: LowestFit finds an offset.
uint64_t HighestFit(uint64_t begin, uint64_t end, uint64_t size, uint64_t alignment) {
  const uint64_t offset = RoundDown(end - size, alignment);
  return offset >= begin + kSmallestHole ? offset : begin;
}

}  // namespace

absl::Status CheckAlignment(uint64_t alignment) {
  if (alignment == 0 || (std::has_single_bit(alignment) && alignment <= kMaxAlignment)) {
    return absl::OkStatus();
  }
  return absl::InvalidArgumentError(
      absl::StrCat("alignment ", alignment, " is not a power of two up to ", kMaxAlignment));
}

bool Heap::CouldEverFit(uint64_t size, uint64_t alignment) const {
  return size <= options_.region_bytes &&
         LowestFit(kHeaderBytes, options_.region_bytes, size, alignment) != 0;
}

// Whether a tight hole serves depends on where it lies. Trying them all would be a walk, so this
// tries a few sizes, then the best hole that serves wherever it lies, then the largest.
Heap::Slot Heap::FindAligned(uint64_t size, uint64_t alignment) const {
  constexpr int kTightTries = 4;
  const auto serves = [&](Slot hole) {
    return hole != kNoSlot &&
           LowestFit(chain_[hole].offset, chain_[hole].end(), size, alignment) != 0;
  };
  const uint64_t padded = size + alignment + kHeaderBytes;
  if (HeadServes(Head(), padded)) return Head();

  Slot hole = holes_.BestFit(chain_, size);
  for (int tries = 0; tries < kTightTries && hole != kNoSlot; ++tries) {
    if (serves(hole)) return hole;
    hole = holes_.BestFit(chain_, chain_[hole].size + kGranule);
  }
  hole = holes_.BestFit(chain_, padded);
  if (hole == kNoSlot) hole = holes_.Largest(chain_);
  return serves(hole) ? hole : kNoSlot;
}

Heap::Slot Heap::PlaceAligned(uint64_t size, uint64_t alignment) {
  if (size == 0 || size > options_.region_bytes) return kNoSlot;
  size = RoundUp(size, kGranule);
  Slot hole = FindAligned(size, alignment);
  if (hole == kNoSlot && HasSeam() &&
      LowestFit(chain_[chain_[seam_].left].offset, chain_[seam_].end(), size, alignment) != 0) {
    hole = Stitch(size);
  }
  if (hole == kNoSlot) return kNoSlot;

  // The block goes to the end of the hole that SpaceFit would choose.
  const Node node = chain_[hole];
  const bool low = chain_[node.right].free() ||
                   (options_.policy == Policy::kClassic && !chain_[node.left].free());
  const uint64_t offset = (low ? LowestFit : HighestFit)(node.offset, node.end(), size, alignment);
  return MarkUsed(Carve(hole, offset, size));
}

std::optional<Extent> Heap::Resize(uint64_t offset, uint64_t size) {
  const Slot slot = used_.Find(chain_, offset);
  if (slot == kNoSlot || size == 0 || size > options_.region_bytes) return std::nullopt;
  size = RoundUp(size, kGranule);
  const uint64_t old_size = chain_[slot].size;

  Slot last = slot;  // The last of the blocks that it takes.
  while (chain_[last].end() < offset + size) {
    last = chain_[last].right;
    if (!chain_[last].free()) return std::nullopt;
  }
  for (const uint64_t end = chain_[last].end(); chain_[slot].end() != end;) {
    const Slot hole = chain_[slot].right;
    chain_[slot].size = chain_[hole].end() - offset;
    holes_.Remove(chain_, hole);
    chain_.Erase(hole);
  }
  TrimTail(slot, size);
  used_bytes_ += chain_[slot].size - old_size;
  return At(slot);
}

// Takes `size` bytes at `offset` out of a hole.
Heap::Slot Heap::Carve(Slot hole, uint64_t offset, uint64_t size) {
  const Node whole = chain_[hole];
  Slot block = hole;
  if (offset == whole.offset) {
    holes_.Remove(chain_, hole);
  } else {
    holes_.Move(chain_, hole, whole.offset, offset - kHeaderBytes - whole.offset);
    block = chain_.InsertAfter(hole, offset, whole.end() - offset);
  }
  TrimTail(block, size);
  return block;
}

// SpaceFit for a block that may not move: the surplus can only go to its right.
void Heap::TrimTail(Slot block, uint64_t size) {
  const Node whole = chain_[block];
  const Node right = chain_[whole.right];
  const uint64_t surplus = whole.size - size;
  if (right.free()) {
    holes_.Move(chain_, whole.right, right.offset - surplus, right.size + surplus);
  } else if (surplus > kSplitAbove) {
    AddHole(block, whole.offset + size + kHeaderBytes, surplus - kHeaderBytes);
  } else {
    return;
  }
  chain_[block].size = size;
}

}  // namespace headfirst
