// Which pages of the region this process has had mapped ahead of their use.
#pragma once

#include <chrono>
#include <cstddef>
#include <span>

#include "core/support/mutex.h"
#include "core/support/range_set.h"
#include "headfirst/limits.h"

namespace headfirst::internal {

// A fault for each page of a large block costs many times what one call for them all does. A forked
// child starts with none of them mapped, so it needs a table of its own. Thread-safe.
class PageTable {
 public:
  // Maps the pages of a large block, unless that was done before. A failure only costs time later.
  void Populate(std::span<std::byte> block, bool sparse) {
    if (block.size() >= kLargeBytes) PopulateLarge(block, sparse);
  }

 private:
  static constexpr size_t kLargeBytes = 256 * kKiB;

  void PopulateLarge(std::span<std::byte> block, bool sparse);

  Mutex mutex_;
  RangeSet mapped_ ABSL_GUARDED_BY(mutex_);
  // A sparse region's pages may have gone back since, so there nothing is trusted for long.
  std::chrono::steady_clock::time_point trusted_until_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace headfirst::internal
