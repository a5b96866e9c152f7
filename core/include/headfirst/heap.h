// The allocator of A. N. Hakarsa, "Head-First Memory Allocation on Best-Fit with Space-Fitting"
// (2024). docs/heap.md gives its rules.
#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <vector>

#include <absl/status/status.h>
#include <absl/status/statusor.h>

#include "headfirst/internal/chain.h"
#include "headfirst/internal/hole_index.h"
#include "headfirst/internal/offset_index.h"
#include "headfirst/limits.h"

namespace headfirst {

// Every block is a header followed by its addressable bytes.
inline constexpr uint64_t kHeaderBytes = 16;
// Every offset and size is a multiple of this.
inline constexpr uint64_t kGranule = 8;

// REQUIRES: `unit` is a power of two.
constexpr uint64_t RoundUp(uint64_t n, uint64_t unit) { return (n + unit - 1) & ~(unit - 1); }
constexpr uint64_t RoundDown(uint64_t n, uint64_t unit) { return n & ~(unit - 1); }

enum class Policy {
  kHeadFirst,  // The paper's Algorithm 2.
  kClassic,    // The paper's Algorithm 1.
};

// "head-first" or "classic".
const char* PolicyName(Policy policy);

// INVALID_ARGUMENT unless it is 0, which means 8, or a power of two up to kMaxAlignment.
absl::Status CheckAlignment(uint64_t alignment);

struct HeapOptions {
  uint64_t region_bytes = kDefaultRegionBytes;
  Policy policy = Policy::kHeadFirst;
  // Under kHeadFirst, the head serves a request without a search if this percentage of the region
  // is left in it afterwards. 0 is the paper's prose, 100 its pseudocode.
  int head_reserve_percent = 75;
};

// A block's addressable bytes.
struct Extent {
  uint64_t offset = 0;
  uint64_t size = 0;
  // A small number that no other block has and that a used block keeps until it is freed. Callers
  // index their own tables with it.
  uint32_t slot = 0;

  uint64_t position() const { return offset - kHeaderBytes; }
  uint64_t end() const { return offset + size; }
};

// A row of the paper's tables.
struct HeapRow : Extent {
  uint64_t left_offset = 0;  // 0 for the first block.
  bool free = false;
};

struct HeapStats {
  uint64_t region_bytes = 0;  // The sum of the next three.
  uint64_t used_bytes = 0;
  uint64_t free_bytes = 0;
  uint64_t overhead_bytes = 0;
  uint64_t used_blocks = 0;
  uint64_t free_blocks = 0;
  uint64_t largest_allocatable_bytes = 0;     // The largest request that would succeed now.
  uint64_t external_fragmentation_bytes = 0;  // Free bytes outside the largest free run.
};

// Offsets in, offsets out: a Heap never touches the memory that it manages. The same requests
// always give the same layout. Not thread-safe.
class Heap {
 public:
  // A fresh region. INVALID_ARGUMENT if an option is out of range.
  static absl::StatusOr<Heap> Create(const HeapOptions& options = {});

  // The heap whose used blocks are `used`, given in rising order, and sets their slots. `seam` is
  // what HasSeam() was. INVALID_ARGUMENT if no heap has such blocks.
  static absl::StatusOr<Heap> Restore(const HeapOptions& options, std::span<Extent> used,
                                      bool seam);

  // Reserves at least `size` bytes. If `size` is 0 or finds no room, nothing changes.
  //
  // An alignment above 8 is sure to succeed only if some hole has `alignment + 16` bytes to spare.
  // REQUIRES: `alignment` is a power of two, at most kMaxAlignment.
  std::optional<Extent> Allocate(uint64_t size, uint64_t alignment = kGranule) {
    const Slot slot = alignment <= kGranule ? Place(size) : PlaceAligned(size, alignment);
    if (slot == internal::kNoSlot) return std::nullopt;
    return At(slot);
  }

  // Returns the slot of the hole that the block has joined. Unless a used block starts at `offset`,
  // that is 0 and nothing changes.
  uint32_t Free(uint64_t offset);

  // Changes the size of the used block at `offset`, without moving it. If there is no such block,
  // no room after it, or `size` is 0, nothing changes.
  std::optional<Extent> Resize(uint64_t offset, uint64_t size);

  // The used block that starts at `offset`.
  std::optional<Extent> Lookup(uint64_t offset) const {
    const Slot slot = used_.Find(chain_, offset);
    if (slot == internal::kNoSlot) return std::nullopt;
    return At(slot);
  }

  // REQUIRES: a block has this slot.
  Extent At(uint32_t slot) const { return {chain_[slot].offset, chain_[slot].size, slot}; }

  // The blocks on either side of the one with this slot.
  std::optional<HeapRow> Left(uint32_t slot) const { return Row(chain_[slot].left); }
  std::optional<HeapRow> Right(uint32_t slot) const { return Row(chain_[slot].right); }

  // The block with this slot, if there is one. REQUIRES: `slot` is below slots().
  std::optional<HeapRow> Row(uint32_t slot) const;
  bool LeftIsFree(uint32_t slot) const { return chain_[chain_[slot].left].free(); }
  // Every slot is below this.
  size_t slots() const { return chain_.slots(); }
  // Whether the two free blocks of the fresh region still touch. Once parted, they never do again.
  bool HasSeam() const { return chain_[seam_].free() && LeftIsFree(seam_); }

  // The first block whose header is at or after `position`. Immediate for position 0, and if the
  // block with `slot_hint` starts at `position`; otherwise it reads the table of blocks once.
  std::optional<HeapRow> Seek(uint64_t position, uint32_t slot_hint = 0) const;

  // Every block, from left to right.
  std::vector<HeapRow> Layout() const;

  HeapStats Stats() const;
  const HeapOptions& options() const { return options_; }

  uint64_t used_bytes() const { return used_bytes_; }
  // The same with headers.
  uint64_t footprint_bytes() const { return used_bytes_ + used_.size() * kHeaderBytes; }

  // Whether the request would succeed if every block were free.
  bool CouldEverFit(uint64_t size, uint64_t alignment) const;

  // A heap may instead manage spans of memory that come and go, as an arena's does. No block
  // crosses from one into another. The newest span has the head, and the default reserve is a part
  // of it.
  enum class Span : uint32_t {};
  static Heap WithoutSpans();
  // REQUIRES: both are multiples of 8, `bytes` is over 16, and it overlaps no other span.
  Span AddSpan(uint64_t position, uint64_t bytes);
  bool IsEmpty(Span span) const;
  // The blocks that are still used in it go with it.
  void RemoveSpan(Span span);
  // As Free. Gives the span if that left it empty, else Span().
  std::optional<Span> FreeInSpan(uint64_t offset) {
    const Slot hole = Free(offset);
    if (hole == internal::kNoSlot) return std::nullopt;
    const Node& node = chain_[hole];
    if (node.size < smallest_span_size_) return Span();
    return (chain_[node.left].size | chain_[node.right].size) == 0 ? Span{node.right} : Span();
  }

  // Walks everything. INTERNAL, with the number of the invariant, if one of these is broken:
  //   1. The links to the left and to the right agree, so that merging can go either way.
  //   2. The blocks tile the region: none overlaps another, and no byte is lost.
  //   3. Every size is a positive multiple of 8, so that every offset is aligned.
  //   4. Two free blocks touch only at the seam, so that Stitch need not search.
  //   5. The hole index holds just the free blocks, so that Find is best fit.
  //   6. The offset index holds just the used blocks, so that each can be freed, once.
  //   7. The running total behind Stats() is right.
  absl::Status CheckInvariants() const;

 private:
  friend class HeapTestPeer;

  using Slot = internal::Slot;
  using Node = internal::Node;

  // SpaceFit makes a block of a surplus only if it exceeds this.
  static constexpr uint64_t kSplitAbove = 3 * kHeaderBytes;

  Heap(const HeapOptions& options, uint64_t managed_bytes);
  static absl::Status Validate(const HeapOptions& options);

  // The paper's functions, in heap.cc. Place is its Create.
  Slot Place(uint64_t size);
  Slot Find(uint64_t size) const;
  Slot Stitch(uint64_t size);
  void ChunkUp(Slot hole, uint64_t size);
  Slot SpaceFit(Slot hole, uint64_t size);

  // Alignment and resizing, in carve.cc.
  Slot PlaceAligned(uint64_t size, uint64_t alignment);
  Slot FindAligned(uint64_t size, uint64_t alignment) const;
  Slot Carve(Slot hole, uint64_t offset, uint64_t size);
  void TrimTail(Slot block, uint64_t size);

  Slot Head() const {
    const Slot first = chain_.first();
    return chain_[first].free() ? first : chain_[first].right;
  }
  bool HeadServes(Slot head, uint64_t size) const {
    return chain_[head].size >= size + head_reserve_bytes_ && chain_[head].free();
  }

  // The size of the block that Stitch would make, or 0.
  uint64_t StitchedSize() const {
    return HasSeam() ? chain_[seam_].end() - chain_[chain_[seam_].left].offset : 0;
  }
  Slot MarkUsed(Slot slot) {
    used_bytes_ += chain_[slot].size;
    used_.Insert(chain_, slot);
    return slot;
  }
  Slot AddHole(Slot left, uint64_t offset, uint64_t size) {
    const Slot hole = chain_.InsertAfter(left, offset, size);
    holes_.Insert(chain_, hole);
    return hole;
  }

  HeapOptions options_;
  uint64_t managed_bytes_;  // The region, or all the spans.
  uint64_t head_reserve_bytes_;
  uint64_t smallest_span_size_ = UINT64_MAX;  // So far. No smaller hole can be an empty span.
  uint64_t used_bytes_ = 0;
  // A fresh region is two free blocks side by side, and no operation makes another such pair.
  // While HasSeam(), this is the right one of the two.
  Slot seam_ = internal::kEndSlot;
  internal::Chain chain_;
  internal::OffsetIndex used_;
  internal::HoleIndex holes_;
};

}  // namespace headfirst
