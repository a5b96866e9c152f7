// A barrier and a lock that survive the death of a process. Get them from a Client.
//
// Waiting makes no call, so both go on working while the daemon is down. Only the daemon declares a
// death, so a stopped process is waited for. Handles are thread-safe, and copies are the same
// handle, which is closed when the last copy goes. In a forked child, a handle opens anew on first
// use.
#pragma once

#include <memory>
#include <optional>
#include <string>

#include <absl/status/status.h>
#include <absl/time/time.h>

#include "headfirst/inspection.h"

namespace headfirst {

namespace internal {
class Membership;
}

// If a wait failed because another owner died or left, that owner. Such a status is ABORTED.
std::optional<Owner> PeerDied(const absl::Status& status);

class Barrier {
 public:
  Barrier() = default;
  explicit Barrier(std::shared_ptr<internal::Membership> member) : member_(std::move(member)) {}

  // Returns when as many threads have called it as the barrier has parties. A round ends alike for
  // all of them. When an owner that has the barrier open dies, every other party's present or next
  // Wait fails once, with PeerDied. One that closes it counts too, but only to a round that needs
  // it. DEADLINE_EXCEEDED names those who were missing, and takes this arrival back.
  absl::Status Wait(absl::Duration timeout = absl::InfiniteDuration()) const;

  // Changes the number of parties, for all. If that many are waiting already, their round ends.
  absl::Status Resize(uint32_t parties) const;
  // 0 for an empty handle.
  uint32_t parties() const;

  // Opens it now in a forked child, so that the child's death is seen even before its first Wait.
  absl::Status Join() const;

 private:
  std::shared_ptr<internal::Membership> member_;
};

class Lock {
 public:
  Lock() = default;
  explicit Lock(std::shared_ptr<internal::Membership> member) : member_(std::move(member)) {}

  // Fails with PeerDied while the last holder has died, or closed it, without releasing it.
  // DEADLINE_EXCEEDED names the holder. FAILED_PRECONDITION if this thread holds it already.
  absl::Status Acquire(absl::Duration timeout = absl::InfiniteDuration()) const;
  // As Acquire, but takes it from a dead holder too. Mend the data before releasing it.
  absl::Status Recover(absl::Duration timeout = absl::InfiniteDuration()) const;
  // FAILED_PRECONDITION unless this thread holds it.
  absl::Status Release() const;

 private:
  std::shared_ptr<internal::Membership> member_;
};

}  // namespace headfirst
