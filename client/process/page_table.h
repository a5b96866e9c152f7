// Which pages of the region this process has had mapped ahead of their use.
#pragma once

#include <cstddef>
#include <map>
#include <mutex>
#include <span>

#include "headfirst/limits.h"

namespace headfirst::internal {

// A fault for each page of a large block costs many times what one call for them all does. A forked
// child starts with none of them mapped, so it needs a table of its own. Thread-safe.
class PageTable {
 public:
  // Maps the pages of a large block, unless that was done before. A failure only costs time later.
  void Populate(std::span<std::byte> block) {
    if (block.size() >= kLargeBytes) PopulateLarge(block);
  }

 private:
  static constexpr size_t kLargeBytes = 256 * kKiB;

  void PopulateLarge(std::span<std::byte> block);

  std::mutex mutex_;
  std::map<uintptr_t, uintptr_t> ranges_;  // From each start to its end. No two touch.
};

}  // namespace headfirst::internal
