#include "client/process/page_table.h"

#include <sys/mman.h>
#include <unistd.h>

#include <vector>

#include "headfirst/heap.h"

namespace headfirst::internal {

void PageTable::PopulateLarge(std::span<std::byte> block) {
  const uintptr_t page = getpagesize();
  const auto address = reinterpret_cast<uintptr_t>(block.data());
  uintptr_t begin = RoundDown(address, page);
  const uintptr_t end = RoundUp(address + block.size(), page);
  std::vector<std::pair<uintptr_t, uintptr_t>> gaps;
  {
    const std::lock_guard lock(mutex_);
    auto range = ranges_.upper_bound(begin);
    if (range != ranges_.begin() && std::prev(range)->second >= begin) --range;
    if (range != ranges_.end() && range->first <= begin && range->second >= end) return;
    uintptr_t covered = begin;
    for (; range != ranges_.end() && range->first <= end; range = ranges_.erase(range)) {
      if (covered < range->first) gaps.emplace_back(covered, range->first);
      begin = std::min(begin, range->first);
      covered = range->second;
    }
    if (covered < end) gaps.emplace_back(covered, end);
    ranges_[begin] = std::max(covered, end);
  }
  // In pieces, because each call keeps the process's other threads from mapping anything.
  constexpr uintptr_t kPiece = 8 * kMiB;
  for (const auto& [from, to] : gaps) {
    for (uintptr_t at = from; at < to; at += kPiece) {
      madvise(reinterpret_cast<void*>(at), std::min(kPiece, to - at), MADV_POPULATE_WRITE);
    }
  }
}

}  // namespace headfirst::internal
