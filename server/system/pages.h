// The memory behind a sparse region: reserved as blocks need it, and returned when it has stayed
// free, or when other blocks need the room.
#pragma once

#include <array>
#include <chrono>

#include <absl/status/status.h>

#include "core/support/range_set.h"
#include "headfirst/limits.h"
#include "server/system/huge_pages.h"
#include "server/system/memory_limit.h"
#include "server/system/region.h"

namespace headfirst::server {

// Reserving or returning gigabytes takes most of a second, so that is done a slice at a time, by
// Work. Ranges are of the file's bytes.
class Pages {
 public:
  static constexpr uint64_t kSliceBytes = 4 * kMiB;  // About a millisecond's work.

  // The pages that one request is going to use.
  struct Plan {
    RangeSet pages;
    RangeSet header_pages;
    uint64_t unused_bytes = 0;   // Of them, those that no block uses yet,
    uint64_t missing_bytes = 0;  // and those without memory.
  };

  Pages(const Region& region, HugePages& huge_pages, MemoryLimit& limit);

  bool HasMemory(Range range) const { return reserved_.Covers(range); }

  // Puts memory behind every page that the range touches, so that using it cannot be SIGBUS. If the
  // caller `may_wait`, it also fails while a reading of the memory limit is pending.
  absl::Status Reserve(Range range, bool may_wait);
  // The same for a range that should have its memory already, and so is held against no limit.
  absl::Status Adopt(Range range);

  // Whether the memory limit allows such a block by itself, and how much it leaves for blocks.
  absl::Status CheckCouldEverFit(uint64_t bytes, bool may_wait) const;
  uint64_t BytesAllowed() const;
  bool reading_pending() const { return limit_.pending(); }

  // The range is a block with its two headers. False, with nothing changed, if there is no room for
  // it beside the rest of the plan, or if that depends on a pending reading.
  bool AddTo(Plan& plan, Range range);
  // False if Reserve has little to do for the plan. Otherwise the caller tries again after
  // preparing(). Work prepares one plan at a time.
  bool Prepare(Plan plan);
  bool preparing() const { return !wanted_.empty(); }

  // `freed` is no longer used, and lies in `hole`, none of which is.
  void MarkIdle(Range freed, Range hole);
  // Returns the whole pages of a hole at once, whatever is known of them.
  void Discard(Range hole);
  // A client makes pages by touching them, and mlockall touches them all. If there are many such
  // stray pages, Work returns them.
  void LookForStrays();

  void Work();
  std::chrono::milliseconds TimeUntilWork() const;

 private:
  // Idle pages, which have memory but no block, by age. Those of the last plan are the youngest.
  // They grow one age older in each period, and those that are kDue are returned.
  enum Age { kPlanned, kNew, kOld, kDue, kAges };

  Range Touching(Range range) const;
  Range Within(Range range) const;
  uint64_t IdleBytes() const;
  uint64_t IdleBytes(Range pages) const;
  void SetAge(Range pages, Age age);
  void MoveAll(Age from, Age to);

  uint64_t FreeSpace() const;
  // Whether there is room for `bytes` more, once `returned` bytes have gone back.
  bool HasRoom(uint64_t bytes, uint64_t returned, bool may_wait);
  // Returns a slice of the oldest idle pages, down to those of age `youngest`. False if none.
  bool ReturnSlice(Age youngest);
  absl::Status Refusal(uint64_t bytes) const;

  absl::Status Fill(Range pages);
  void Punch(Range pages);
  void PrepareSlice();
  void TouchHeaders(uint64_t end);
  void ReturnStraySlice();

  const Region& region_;
  HugePages& huge_pages_;
  const int file_;
  const uint64_t page_bytes_;
  MemoryLimit& limit_;
  RangeSet reserved_;
  std::array<RangeSet, kAges> idle_;
  std::chrono::steady_clock::time_point next_ageing_;
  RangeSet wanted_;
  RangeSet wanted_headers_;
  bool preparing_failed_ = false;
  Range unsearched_;          // For stray pages.
  uint64_t stray_bytes_ = 0;  // At the last look.
};

}  // namespace headfirst::server
