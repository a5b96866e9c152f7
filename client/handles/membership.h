// One owner's use of a barrier, a lock or a queue: what the copies of a handle share.
#pragma once

#include <map>
#include <memory>
#include <optional>
#include <string>

#include "client/process/successor.h"
#include "client/session/session.h"
#include "core/support/mutex.h"
#include "core/support/sync_state.h"
#include "headfirst/block.h"

namespace headfirst::internal {

class Membership {
 public:
  enum class Kind { kBarrier, kLock, kQueue };

  // `size` is a barrier's parties or a queue's maxsize.
  static absl::StatusOr<std::shared_ptr<Membership>> Join(Session& session, Kind kind,
                                                          const std::string& name, uint32_t size,
                                                          uint32_t max_deliveries = 0);
  ~Membership();

  // That of `handle` or, in a forked child, the child's own. Valid for as long as `handle`.
  static absl::StatusOr<Membership*> Current(const std::shared_ptr<Membership>& handle) {
    if (handle != nullptr && handle->generation_ == ForkGeneration()) return handle.get();
    return CurrentInChild(handle);
  }

  // The same for a call with a timeout, from which it deducts the time that it took.
  static absl::StatusOr<Membership*> Current(const std::shared_ptr<Membership>& handle,
                                             absl::Duration& timeout) {
    if (handle != nullptr && handle->generation_ == ForkGeneration()) return handle.get();
    return CurrentInChild(handle, timeout);
  }

  Session& session() const { return *block_.grant().session; }
  Kind kind() const { return kind_; }
  const std::string& name() const { return name_; }

  // The rest is for barriers and locks.
  uint64_t owner_id() const { return owner_id_; }
  const sync::State& state() const { return state_; }
  sync::Seat& seat() const { return *seat_; }

  // What a barrier remembers of each thread.
  struct Waiter {
    pid_t kernel_id;  // To tell when the thread has ended.
    uint16_t breaks_seen;
    // Its arrival in a round that was completed while its wait was being interrupted.
    std::optional<sync::BarrierWord> unreported;
  };
  // Only the calling thread uses the result, so that needs no lock.
  Waiter& ThisWaiter() ABSL_LOCKS_EXCLUDED(mutex_);
  // A thread has been told of this break. A thread that has never waited may be a party too, so it
  // is told as well, until as many have been as there are places that this owner's threads can
  // fill.
  void NoteTold(uint16_t number) ABSL_LOCKS_EXCLUDED(mutex_);

 private:
  Membership(Kind kind, std::string name, uint32_t size, Block block, uint16_t breaks);
  static absl::StatusOr<Membership*> CurrentInChild(const std::shared_ptr<Membership>& handle);
  static absl::StatusOr<Membership*> CurrentInChild(const std::shared_ptr<Membership>& handle,
                                                    absl::Duration& timeout);

  // These three could be derived, but taking a lock is too short to spare the loads.
  const uint64_t generation_ = ForkGeneration();
  const uint64_t owner_id_;
  const sync::State state_;

  const Kind kind_;
  const std::string name_;
  const uint32_t size_;
  uint32_t max_deliveries_ = 0;
  Block block_;
  sync::Seat unlisted_ = {};  // For a lock whose seats are all taken.
  sync::Seat* seat_ = &unlisted_;
  Successor<Membership> successor_;
  Mutex mutex_;
  uint16_t first_break_ ABSL_GUARDED_BY(mutex_);  // Where a new Waiter's `breaks_seen` starts.
  std::map<uint16_t, size_t> threads_told_ ABSL_GUARDED_BY(mutex_);  // By break, from that on.
  std::map<uint64_t, Waiter> waiters_ ABSL_GUARDED_BY(mutex_);       // By thread.
};

}  // namespace headfirst::internal
