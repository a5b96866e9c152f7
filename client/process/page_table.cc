#include "client/process/page_table.h"

#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <vector>

#include "core/support/kernel.h"
#include "headfirst/heap.h"

namespace headfirst::internal {
namespace {

// Asks for huge pages where whole ones fit, which keeps the content. In a virtual machine, the
// first write to each small page can cost a fault in the host even after the page is mapped here.
// Returns false if asking again is of no use: the kernel is older than 6.1, refuses, or has none.
bool UseHugePages(uintptr_t from, uintptr_t to) {
  from = RoundUp(from, kernel::kHugePageBytes);
  to = RoundDown(to, kernel::kHugePageBytes);
  return from >= to ||
         madvise(reinterpret_cast<void*>(from), to - from, kernel::kMadvCollapse) == 0 ||
         errno == EAGAIN;
}

// Linux before 5.14 refuses. The pages then come as they are touched.
void MapForWriting(uintptr_t from, uintptr_t to) {
  madvise(reinterpret_cast<void*>(from), to - from, kernel::kMadvPopulateWrite);
}

}  // namespace

void PageTable::PopulateLarge(std::span<std::byte> block, bool sparse) {
  const uintptr_t page = getpagesize();
  const auto address = reinterpret_cast<uintptr_t>(block.data());
  const Range pages = {RoundDown(address, page), RoundUp(address + block.size(), page)};
  MutexLock lock(mutex_);
  if (const auto now = std::chrono::steady_clock::now(); sparse && now > trusted_until_) {
    mapped_ = {};
    trusted_until_ = now + std::chrono::milliseconds(500);
  }
  const std::vector<Range> gaps = mapped_.Gaps(pages);
  if (gaps.empty()) return;
  mapped_.Add(pages);
  lock.unlock();
  // In pieces, because each call keeps the process's other threads from mapping anything.
  constexpr uintptr_t kPiece = 8 * kMiB;
  bool huge = true;
  for (const auto& [from, to] : gaps) {
    for (uintptr_t at = from; at < to;) {
      const uintptr_t next = std::min(RoundDown(at, kPiece) + kPiece, to);
      huge = huge && UseHugePages(at, next);
      MapForWriting(at, next);
      at = next;
    }
  }
}

}  // namespace headfirst::internal
