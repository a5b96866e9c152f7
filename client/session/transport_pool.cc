#include "client/session/transport_pool.h"

#include <absl/cleanup/cleanup.h>

#include "core/support/status_macros.h"
#include "headfirst/limits.h"

namespace headfirst::internal {

bool TryLockBriefly(CallLock& lock) {
#ifdef __SANITIZE_THREAD__  // It does not see a mutex that is taken by the steady clock.
  using MutexClock = std::chrono::system_clock;
#else
  using MutexClock = Clock;
#endif
  return lock.try_lock() || lock.try_lock_until(MutexClock::now() + std::chrono::milliseconds(20));
}

absl::Status TransportPool::Lend(const Deadline& deadline, Use use) {
  constexpr auto kRelaxed = std::memory_order_relaxed;  // Without the lock, these are only hints.
  CallLock lock(main_mutex_, std::try_to_lock);
  while (!lock) {
    const uint64_t calls = calls_.load(kRelaxed);
    if (calls == held_up_.load(kRelaxed) || TryLockBriefly(lock)) break;
    held_up_.store(calls, kRelaxed);  // This matters only if no other call has begun meanwhile.
    HF_RETURN_IF_ERROR(deadline.Check());
  }
  if (!lock || lent_) return LendSpare(deadline, use, /*post=*/true);
  calls_.store(calls_.load(kRelaxed) + 1, kRelaxed);
  lent_.store(true, kRelaxed);
  const absl::Cleanup give_back = [&] { lent_.store(false, kRelaxed); };
  return LendSlot(main_, deadline, use, /*post=*/true);
}

absl::Status TransportPool::LendForWait(const Deadline& deadline, Use use) {
  return LendSpare(deadline, use, /*post=*/false);
}

// If pthread_cancel ends a wait, its transport is dropped.
absl::Status TransportPool::LendSpare(const Deadline& deadline, Use use, bool post) {
  Slot spare;
  MutexLock lock(spare_mutex_);
  if (!spares_.empty()) {
    spare = std::move(spares_.back());
    spares_.pop_back();
  }
  lock.unlock();
  absl::Status status = LendSlot(spare, deadline, use, post);
  lock.lock();
  if (spare.transport == nullptr) {
    spares_.clear();  // They are likely to be as stale.
  } else if (spares_.size() + 1 < kMaxLanesPerOwner) {
    spares_.push_back(std::move(spare));
  }
  return status;
}

absl::Status TransportPool::LendSlot(Slot& slot, const Deadline& deadline, Use use, bool post) {
  if (slot.transport == nullptr) {
    HF_ASSIGN_OR_RETURN(slot.transport, connect_(deadline));
  }
  if (post) deferred_.PostTo(*slot.transport, slot.carried);
  absl::Status status = use(*slot.transport);
  const bool broken = slot.transport->broken();
  // An owner that the daemon no longer knows has nothing to give back.
  if (broken ? absl::IsUnauthenticated(status) : !IsUnanswered(status))
    deferred_.Confirm(slot.carried);
  if (broken) slot = {};
  return status;
}

void TransportPool::PostIfIdle() {
  // In a long run of frees, the rest are better sent together.
  constexpr size_t kPostedSingly = 32;
  const CallLock lock(main_mutex_, std::try_to_lock);
  if (lock && !lent_ && main_.transport && deferred_.posted() < kPostedSingly &&
      !main_.transport->congested()) {
    deferred_.PostTo(*main_.transport, main_.carried);
  }
}

}  // namespace headfirst::internal
