// Huge pages for the region, which a tmpfs seldom gives by itself.
//
// The blocks of all clients lie side by side, so each client would otherwise take a fault on every
// page of the region, and miss the TLB at most blocks. A huge page costs it one fault for 2 MiB.
// Nothing here changes any content, and where the kernel has no huge page the small ones serve.
#pragma once

#include <atomic>
#include <cstdint>
#include <span>
#include <thread>
#include <vector>

#include "core/support/handles.h"
#include "core/support/kernel.h"
#include "core/support/range_set.h"

namespace headfirst::server {

// As MapShared, at a multiple of a huge page. No other mapping can have them.
UniqueMapping MapForHugePages(int file, uint64_t bytes);

// Gives the file that size, and huge pages from its start for as long as it gets them, but for at
// most a second. That is several times faster than reserving small pages and joining them later.
void ReserveHugePages(int file, uint64_t bytes);

// Joins the small pages where many blocks come and go. The kernel may have to compact memory first,
// so a thread makes the call, and no rule waits for it.
class HugePages {
 public:
  // REQUIRES: `region` starts at a multiple of a huge page, and outlives this.
  explicit HugePages(std::span<std::byte> region) : region_(region) {}

  // Counts a new block. True now and then, once its huge page is worth making.
  bool CountBlock(uint64_t offset) {
    const size_t page = offset / kernel::kHugePageBytes;
    if (page >= blocks_.size()) blocks_.resize(page + 1);
    if (blocks_[page] == kAsked || ++blocks_[page] < kWorthAsking) return false;
    blocks_[page] = 0;
    return true;
  }

  static Range PageAround(uint64_t offset) {
    const uint64_t begin = offset - offset % kernel::kHugePageBytes;
    return {begin, begin + kernel::kHugePageBytes};
  }

  // Does nothing while another is being made. REQUIRES: all of `page` has its memory, since the
  // kernel would fill the gaps, and a block has been counted in it.
  void Make(Range page);

  // These bytes have lost their memory, which splits the huge pages that they touch.
  void Forget(Range range);

 private:
  static constexpr uint16_t kWorthAsking = 512;
  static constexpr uint16_t kAsked = UINT16_MAX;

  const std::span<std::byte> region_;
  std::vector<uint16_t> blocks_;  // By huge page.
  std::atomic<bool> busy_ = false;
  std::jthread thread_;
};

}  // namespace headfirst::server
