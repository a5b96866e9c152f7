#include "server/system/huge_pages.h"

#include <sys/mman.h>

#include <cerrno>
#include <chrono>
#include <system_error>

#include "headfirst/heap.h"

namespace headfirst::server {
namespace {

bool Collapse(std::byte* page) {
  // EAGAIN means that one of its small pages was in use at that moment.
  for (int tries = 0; tries < 8; ++tries) {
    if (madvise(page, kernel::kHugePageBytes, kernel::kMadvCollapse) == 0) return true;
    if (errno != EAGAIN) break;
  }
  return false;
}

}  // namespace

UniqueMapping MapForHugePages(int file, uint64_t bytes) {
  const uint64_t room = bytes + kernel::kHugePageBytes;
  void* start = mmap(nullptr, room, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  if (start == MAP_FAILED) return MapShared(file, bytes);
  munmap(start, room);
  const uintptr_t aligned = RoundUp(reinterpret_cast<uintptr_t>(start), kernel::kHugePageBytes);
  return MapShared(file, bytes, reinterpret_cast<void*>(aligned));
}

void ReserveHugePages(int file, uint64_t bytes) {
  const auto deadline = std::chrono::steady_clock::now() + std::chrono::seconds(1);
  if (ftruncate(file, static_cast<off_t>(bytes)) != 0) return;
  const UniqueMapping mapping = MapForHugePages(file, bytes);
  for (uint64_t at = 0; mapping != nullptr && at + kernel::kHugePageBytes <= bytes;
       at += kernel::kHugePageBytes) {
    // The kernel needs one small page to start from, and fills in the rest.
    if (fallocate(file, 0, static_cast<off_t>(at), 1) != 0 || !Collapse(mapping.get() + at) ||
        std::chrono::steady_clock::now() > deadline) {
      return;
    }
  }
}

void HugePages::Make(Range page) {
  if (page.end > region_.size() || busy_.exchange(true)) return;
  blocks_[page.begin / kernel::kHugePageBytes] = kAsked;
  try {
    thread_ = std::jthread([this, page] {
      Collapse(&region_[page.begin]);
      busy_ = false;
    });
  } catch (const std::system_error&) {  // Out of threads. The small pages serve.
    busy_ = false;
  }
}

void HugePages::Forget(Range range) {
  for (size_t page = range.begin / kernel::kHugePageBytes;
       page < blocks_.size() && page * kernel::kHugePageBytes < range.end; ++page) {
    blocks_[page] = 0;
  }
}

}  // namespace headfirst::server
