// Quick fit in front of the paper's heap: most requests get an object that was freed earlier.
//
// Up to kLargestListed, a request takes the newest object on the list for its size. An empty list
// gets a run, which is one block of the heap, of at most 4 KiB, cut into such objects. Under 128
// KiB, it takes one of the RecentBlocks that is less than an eighth larger. Those have three
// places for each sixteenth of a power of two. The rest go to the heap. So does an alignment above
// 16, unless the newest listed object happens to suit it.
//
// When the heap has no room, the recent blocks are freed in it. If the lists have grown by a
// thirty-second of what the heap has handed out, so is every run without a live object. Only then
// does the arena ask for another span, and it frees all such runs before it refuses a request. One
// live object keeps its whole run from other sizes.
//
// The lists and a side table are private memory. The table has 4 bytes for every 16 of the region,
// and takes memory only where objects have been. It records where live objects start, so a double
// or foreign free is refused. Live bytes are counted for each span, so one that holds only freed
// objects is empty and can go back to the daemon.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <memory>
#include <vector>

#include "headfirst/heap.h"
#include "headfirst/internal/recent_blocks.h"

namespace headfirst::internal {

// Offsets in, offsets out: like the heap, it never touches the memory that it manages, so no write
// there can mislead it. No object has the offset 0. Not thread-safe.
class QuickFit {
 public:
  // Objects of up to this size wait on a list when they are freed.
  static constexpr uint64_t kLargestListed = UINT8_MAX * kGranule;

  // Every block of its heap starts and ends at a multiple of this. So every large object is aligned
  // to it without a search, as is every small one whose size is a multiple of it.
  static constexpr uint64_t kBlockAlignment = 16;

  // A range of memory to allocate from. The number of a removed one is used again.
  using Span = uint16_t;

  enum class Freed { kNothing, kObject, kLastOfSpan };

  // Every span will lie below `region_bytes`.
  explicit QuickFit(uint64_t region_bytes) : region_bytes_(region_bytes) {}

  // Whether it passes CheckAlignment, and is at most kBlockAlignment.
  static constexpr bool IsFastAlignment(uint64_t alignment) {
    return alignment <= kBlockAlignment && (alignment & (alignment - 1)) == 0;
  }

  // The bytes of a span, wherever it starts, that are sure to hold such an object.
  static uint64_t SpanBytesFor(uint64_t size, uint64_t alignment);

  // The fast path: an object of about this size that was freed lately, or 0. It is aligned to the
  // lesser of `alignment` and kBlockAlignment.
  [[gnu::always_inline]] uint64_t Reuse(uint64_t size, uint64_t alignment) {
    size = Padded(size, alignment);
    if (size - 1 >= kLargestListed) [[unlikely]]
      return ReuseRecent(size);
    const uint64_t granules = (size + kGranule - 1) / kGranule;
    std::vector<Listed>& list = lists_[granules];
    if (list.empty()) [[unlikely]]
      return 0;
    const Listed object = list.back();
    list.pop_back();
    live_granules_[object.span()] += granules;
    EntryAt(object.offset()).tag = TagOf(object.offset());
    return object.offset();
  }

  // The other fast path. Unless a live object starts at `offset`, nothing changes.
  [[gnu::always_inline]] Freed Free(uint64_t offset) {
    if (offset >= covered_bytes_ || EntryAt(offset).tag != TagOf(offset)) [[unlikely]]
      return Freed::kNothing;
    Entry& entry = EntryAt(offset);
    const uint64_t granules = entry.granules;
    const Span span = entry.span;
    if (granules == 0) [[unlikely]]
      return FreeLarge(offset);
    const uint64_t live = live_granules_[span] -= granules;
    entry.tag = Tag::kNotLive;
    lists_[granules].push_back({offset, span});
    return live == 0 ? Freed::kLastOfSpan : Freed::kObject;
  }

  // From a list, else from the heap, after a Flush if that is likely to help. 0 if it found no
  // room. REQUIRES: `size` is not 0, and `alignment` passes CheckAlignment.
  uint64_t Allocate(uint64_t size, uint64_t alignment);

  // Frees in the heap every run that has no live object, and the recent blocks.
  void Flush();

  // REQUIRES: an object starts at `offset`, or was freed there by the last call.
  Span SpanOf(uint64_t offset) const { return EntryAt(offset).span; }

  // As Heap::AddSpan, for the part between multiples of kBlockAlignment. RESOURCE_EXHAUSTED if it
  // cannot keep track of another.
  absl::StatusOr<Span> AddSpan(uint64_t position, uint64_t bytes);
  // Whether it has no live object. Listed ones do not count.
  bool IsEmpty(Span span) const { return live_granules_[span] == 0; }
  // REQUIRES: IsEmpty(span).
  void RemoveSpan(Span span);

  // Of the live objects.
  uint64_t used_bytes() const;

 private:
  // No two objects start closer together than this, so each has an entry to itself.
  static constexpr uint64_t kBytesPerEntry = 2 * kGranule;

  // Tells the offset of a live object from the others that share its entry.
  enum class Tag : uint8_t { kNotLive };
  static Tag TagOf(uint64_t offset) { return Tag(static_cast<uint8_t>(offset | 0x80)); }

  struct Entry {
    Tag tag;
    uint8_t granules;  // Its list, or 0 if it is too large for any.
    Span span;
  };

  // A freed object. It carries its span, so that reusing it need not wait for the side table.
  class Listed {
   public:
    Listed() = default;
    Listed(uint64_t offset, Span span) : word_(offset << 16 | span) {}
    uint64_t offset() const { return word_ >> 16; }
    Span span() const { return static_cast<Span>(word_); }

   private:
    uint64_t word_;
  };

  struct Unmap {
    size_t bytes;
    void operator()(Entry* table) const;
  };

  struct Bounds {
    uint64_t position = 0;
    uint64_t bytes = 0;  // 0 once it is removed.
    Heap::Span in_heap = {};

    bool Contains(uint64_t offset) const { return offset - position < bytes; }
  };

  // One block of the heap, cut into small objects of one size.
  struct Run {
    uint64_t offset;
    uint64_t objects;
  };

  struct SizeClass {
    std::vector<Run> runs;
    uint64_t objects = 0;  // In all of them.
  };

  // The size whose list has objects of this alignment.
  static uint64_t Padded(uint64_t size, uint64_t alignment) {
    return alignment < kBlockAlignment ? size : RoundUp(size, kBlockAlignment);
  }
  static uint64_t Stride(uint64_t granules) {
    return std::max(granules * kGranule, kBytesPerEntry);
  }
  Entry& EntryAt(uint64_t offset) const { return table_[offset / kBytesPerEntry]; }
  // A large object has the entries after its own to itself. They give its granules and those of its
  // block, if that may become a recent block, and otherwise 0.
  uint16_t& OwnGranules(uint64_t offset) const { return EntryAt(offset + kBytesPerEntry).span; }
  uint16_t& BlockGranules(uint64_t offset) const {
    return EntryAt(offset + 2 * kBytesPerEntry).span;
  }
  // As Reuse and Free, for a large object.
  uint64_t ReuseRecent(uint64_t size);
  Freed FreeLarge(uint64_t offset);
  std::optional<Extent> AllocateBlock(uint64_t size, uint64_t alignment);
  uint64_t AllocateLarge(uint64_t size, uint64_t alignment);
  // Frees in the heap the recent blocks. False if there were none.
  bool FreeRecent();
  bool ListNewRun(uint64_t granules, uint64_t alignment);
  Span FindSpan(uint64_t offset);
  uint64_t ListedBytes() const;
  bool WorthFlushing();
  bool HasLiveObject(const Run& run, uint64_t stride) const;
  void ForgetFreedObjects(Span span);
  bool MakeWritable(const Bounds& bounds);
  void DiscardEntries(const Bounds& bounds);

  // The side table, mapped with the first span. Only its pages that are written take memory.
  std::unique_ptr<Entry[], Unmap> table_ = {nullptr, Unmap{0}};
  uint64_t covered_bytes_ = 0;
  uint64_t region_bytes_;
  std::vector<uint64_t> live_granules_;  // By span, as is the next.
  std::vector<Bounds> spans_;
  Span recent_span_ = 0;          // Where the heap last placed an object.
  uint64_t unflushed_bytes_ = 0;  // What the last Flush left on the lists.
  Heap heap_ = Heap::WithoutSpans();
  std::array<std::vector<Listed>, UINT8_MAX + 1> lists_;  // By size in granules.
  std::array<SizeClass, UINT8_MAX + 1> classes_;
  RecentBlocks recent_;
};

}  // namespace headfirst::internal
