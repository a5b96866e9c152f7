// Small, short-lived objects at the price of a function call.
#pragma once

#include <map>
#include <memory_resource>
#include <vector>

#include "headfirst/client.h"
#include "headfirst/heap.h"
#include "headfirst/internal/fork_generation.h"
#include "headfirst/internal/quick_fit.h"

namespace headfirst {

namespace internal {
class Quarantine;
}

struct ArenaOptions {
  // The first block that it takes. Later ones double what it holds up to 16 MiB at a time, and
  // then add an eighth, but none exceeds a quarter of the region unless the request needs it.
  uint64_t first_block_bytes = 64 * kKiB;
  // Empty blocks go back to the daemon within 20 ms, unless they are needed again first, but for
  // this many bytes of them. By default an eighth of the region, and at most 4 MiB.
  std::optional<uint64_t> spare_bytes;
};

// Takes large blocks from the daemon and runs the same heap inside them, behind lists of freed
// small objects by size. The daemon sees only those blocks: they count against the quota, and
// return when the arena goes or its process dies. Objects cannot be published or transferred, but
// other processes can follow their offsets.
//
// Not thread-safe: give each thread its own. In a forked child it starts again, empty, and leaves
// the parent's objects alone.
class Arena final : public std::pmr::memory_resource {
 public:
  explicit Arena(Client client, const ArenaOptions& options = {});
  Arena(const Arena&) = delete;
  Arena& operator=(const Arena&) = delete;
  ~Arena() override;

  // As Client::Allocate, but the object stays until it is freed or the arena goes. The
  // memory_resource's allocate() throws std::bad_alloc instead. Alignments up to 16 are the
  // fastest.
  [[gnu::always_inline]] absl::StatusOr<void*> Allocate(uint64_t size,
                                                        uint64_t alignment = kGranule) {
    if (internal::QuickFit::IsFastAlignment(alignment) && fast()) [[likely]] {
      if (const uint64_t offset = heap_.Reuse(size, alignment)) return base_ + offset;
    }
    return AllocateSlowly(size, alignment);
  }

  // NOT_FOUND, and nothing changes, unless it is a live object of this arena.
  [[gnu::always_inline]] absl::Status Free(void* object) {
    if (!fast()) [[unlikely]]
      return FreeSlowly(object);
    const Freed freed = heap_.Free(OffsetOf(object));
    if (freed == Freed::kObject) [[likely]]
      return absl::OkStatus();
    return FinishFree(object, freed);
  }

  // From the start of the region, and so the same in every process: see Client::region().
  uint64_t OffsetOf(const void* object) const {
    return reinterpret_cast<uintptr_t>(object) - reinterpret_cast<uintptr_t>(base_);
  }

  // Gives back every empty block.
  void Trim();

  // Of its objects, and of the blocks that it has from the daemon.
  uint64_t used_bytes() const;
  uint64_t held_bytes() const { return held_bytes_; }

 private:
  using Span = internal::QuickFit::Span;
  using Freed = internal::QuickFit::Freed;

  void* do_allocate(size_t size, size_t alignment) override;
  void do_deallocate(void* object, size_t, size_t) override { Free(object).IgnoreError(); }
  bool do_is_equal(const memory_resource& other) const noexcept override { return this == &other; }

  bool inherited() const { return generation_ != internal::ForkGeneration(); }
  bool fast() const { return fast_generation_ == internal::ForkGeneration(); }
  void Start();
  void StartAgain();
  absl::StatusOr<void*> Place(uint64_t size, uint64_t alignment);
  absl::Status FinishFree(const void* object, Freed freed);
  absl::Status FreeInHeap(const void* object);
  void DrainQuarantine(bool all);
  absl::StatusOr<void*> AllocateSlowly(uint64_t size, uint64_t alignment);
  absl::Status FreeSlowly(const void* object);
  absl::Status Grow(uint64_t least_bytes);
  absl::StatusOr<Block> TakeBlock(uint64_t least_bytes);
  void OnEmptied(Span span);
  void GiveBack(uint64_t spare_bytes);

  const Client client_;
  std::byte* const base_;
  const uint64_t first_block_bytes_;
  const uint64_t spare_bytes_;
  uint64_t generation_ = 0;
  // The same, or under a memory checker one that no process has. So the fast paths need no test of
  // their own for that.
  uint64_t fast_generation_ = 0;
  std::unique_ptr<internal::Quarantine> quarantine_;  // Null without a memory checker.
  uint64_t held_bytes_ = 0;
  uint64_t most_held_bytes_ = 0;  // Since the last Trim.
  std::map<Span, Block> blocks_;
  std::vector<Span> emptied_;  // Oldest first. Some may be in use again.
  // The session is about to free these, unless that is called off.
  std::vector<internal::Grant> leaving_;
  // The bounds of the blocks from before a fork. Then those blocks, and any of their bytes that
  // came round again.
  std::vector<Extent> inherited_;
  std::vector<Block> set_aside_;
  internal::QuickFit heap_;
};

}  // namespace headfirst
