// How much more memory the daemon's files may take.
//
// A tmpfs's pages are charged to the cgroup that reserves them. Beyond its limit the kernel does
// not refuse: it kills one process after another, and none of that frees a page. So ask first.
//
// The limits are memory.limit_in_bytes in version 1, and memory.max and memory.high in version 2.
// Page cache counts as free, and swap is not counted on. A sixteenth of the limit, from 8 to 256
// MiB, stays free as headroom. Only these stop the daemon while it reads the files: a region's
// first request, enlarging the ledger, and making a barrier, a lock, a queue or a pipe that needs
// new pages.
#pragma once

#include <chrono>
#include <functional>
#include <optional>

#include <absl/status/status.h>

#include "server/system/cgroup.h"

namespace headfirst::server {

// A reading opens several files, so it is used for a while, less what has been charged since. When
// it is too old, a caller that `may_wait` only wakes the reader, and should ask again once the
// reading is no longer pending(). Any other caller reads the files itself. Not thread-safe.
class MemoryLimit {
 public:
  // Without `cgroups` there is no limit.
  explicit MemoryLimit(std::optional<Cgroups> cgroups) : cgroups_(std::move(cgroups)) {}

  // Makes sure that the reading is recent enough to grant or refuse `bytes`. False if pending().
  bool Refresh(uint64_t bytes, bool may_wait);
  bool pending() const { return pending_; }

  // Whether `bytes` more fit now, and whether they would if nothing else took any. While the caller
  // has to wait, the first says no and the second yes.
  bool Allows(uint64_t bytes, bool may_wait = false) {
    return Refresh(bytes, may_wait) && bytes <= room();
  }
  bool CouldEverAllow(uint64_t bytes, bool may_wait = false) {
    return !Refresh(bytes, may_wait) || bytes <= capacity_;
  }
  // By the last reading. UINT64_MAX without a limit.
  uint64_t room() const { return tightest_ ? tightest_->room() : UINT64_MAX; }

  // Pages have been reserved, or returned.
  void Charge(uint64_t bytes);
  void Uncharge();

  // Says that `what` does not fit, and names the limit.
  absl::Status Refusal(absl::string_view what, uint64_t bytes, absl::string_view remedy) const;

  // Each time that `wake` is called, the reader calls Read, which is safe on any thread, and then
  // Deliver. The reading does not age during `use`, so that slow work there can still be refused.
  void SetReader(std::function<void()> wake);
  std::vector<MemoryReading> Read() const;
  void Deliver(const std::vector<MemoryReading>& readings, const std::function<void()>& use);

 private:
  using Clock = std::chrono::steady_clock;

  void Record(const std::vector<MemoryReading>& readings, Clock::time_point time);

  const std::optional<Cgroups> cgroups_;
  std::optional<MemoryReading> tightest_;
  uint64_t capacity_ = UINT64_MAX;
  Clock::time_point read_at_;
  uint64_t charged_ = 0;  // Since then.
  std::function<void()> wake_reader_;
  bool pending_ = false;
  bool outdated_ = false;  // The pending reading may have missed a charge or a return of pages.
};

}  // namespace headfirst::server
