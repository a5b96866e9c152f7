// A barrier and a lock that survive the death of a process. Get them from a Client.
//
// Waiting makes no call, so both go on working while the daemon restarts. A wait that has lasted
// for the client's `timeout` without a daemon fails with UNAVAILABLE. Only the daemon declares a
// death, so a stopped process is waited for. A wait that times out or is interrupted has had no
// effect. Handles are thread-safe, and copies are the same handle, which is closed when the last
// copy goes. In a forked child, a handle opens anew on first use.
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
  // all of them. When a party dies, every other party's present or next Wait fails once, with
  // PeerDied. One that closes it counts too, but only to a round that needs it. An owner is a party
  // from when it opens the barrier or waits, until it misses a round. DEADLINE_EXCEEDED names
  // those who were missing. ABORTED without PeerDied comes from Abort or Reset.
  absl::Status Wait(absl::Duration timeout = absl::InfiniteDuration()) const;
  // The same, and gives each thread of the round a different number, counting from 0.
  absl::StatusOr<uint32_t> WaitWithIndex(absl::Duration timeout = absl::InfiniteDuration()) const;

  // Makes every present and future Wait fail, until Reset.
  absl::Status Abort() const;
  // Makes every present Wait fail, and undoes Abort.
  absl::Status Reset() const;
  absl::StatusOr<bool> IsAborted() const;
  // How many threads have arrived in the present round.
  absl::StatusOr<uint32_t> CountWaiting() const;

  // Changes the number of parties, for all. If that many are waiting already, their round ends.
  absl::Status Resize(uint32_t parties) const;
  // 0 for an empty handle.
  uint32_t parties() const;

  // Makes this owner a party now, so that its death is seen even before its next Wait. That is of
  // use in a forked child, and after missing a round.
  absl::Status Join() const;
  // Says that a replacement is starting for a party that has left after a completed round. The
  // others then wait for it, although it has yet to open the barrier.
  absl::Status ExpectReplacement() const;

 private:
  std::shared_ptr<internal::Membership> member_;
};

class Lock {
 public:
  Lock() = default;
  explicit Lock(std::shared_ptr<internal::Membership> member) : member_(std::move(member)) {}

  // Fails with PeerDied while the last holder has died, closed it or ended its thread without
  // releasing it. Such a lock stays, even if nobody has it open, until Recover or Unpublish.
  // DEADLINE_EXCEEDED names the holder. FAILED_PRECONDITION if this thread holds it already.
  absl::Status Acquire(absl::Duration timeout = absl::InfiniteDuration()) const;
  // As Acquire, but takes it from a dead holder too. Mend the data before releasing it.
  absl::Status Recover(absl::Duration timeout = absl::InfiniteDuration()) const;
  // FAILED_PRECONDITION unless this thread holds it.
  absl::Status Release() const;
  // Whether any thread holds it, or its last holder has gone and nobody has recovered it.
  absl::StatusOr<bool> IsLocked() const;

 private:
  std::shared_ptr<internal::Membership> member_;
};

}  // namespace headfirst
