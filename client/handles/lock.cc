#include <absl/strings/str_cat.h>

#include "client/handles/sync_wait.h"
#include "client/handles/threads.h"
#include "core/support/spin.h"
#include "core/support/status_macros.h"
#include "core/support/text.h"
#include "headfirst/sync.h"

namespace headfirst {
namespace {

using internal::Membership;
using sync::kLockHolderGone;
using sync::kLockHolderShift;
using sync::kLockSleepers;

uint64_t WordOf(const Membership& member) { return member.owner_id() << kLockHolderShift; }

uint64_t ThreadOf(const Membership& member) { return internal::HolderThread(member.owner_id()); }

inline bool HeldByThisThread(const Membership& member) {
  const sync::Header& header = member.state().header();
  return (header.word.load(std::memory_order_relaxed) & ~kLockSleepers) == WordOf(member) &&
         header.holder_thread.load(std::memory_order_relaxed) == ThreadOf(member);
}

absl::Status TimedOut(const Membership& member, uint64_t word, absl::Duration timeout) {
  const sync::Seat* seat = member.state().SeatOf(word >> kLockHolderShift);
  return absl::DeadlineExceededError(
      absl::StrCat("the lock ", Quoted(member.name()), " was not released within ",
                   absl::FormatDuration(timeout), ": ",
                   seat ? internal::NameOfPeer(seat->owner_id, seat->pid)
                        : absl::StrCat("owner ", word >> kLockHolderShift),
                   " holds it"));
}

[[gnu::noinline]] absl::Status NotHeld(const Membership& member) {
  const bool by_sibling = (member.state().word() & ~kLockSleepers) == WordOf(member);
  return absl::FailedPreconditionError(
      "this thread does not hold the lock " + Quoted(member.name()) +
      (by_sibling ? ": release it in the thread that acquired it" : ": acquire it first"));
}

absl::Status HeldAlready(const Membership& member) {
  return absl::FailedPreconditionError("this thread holds the lock " + Quoted(member.name()) +
                                       " already: release it first");
}

[[gnu::noinline]] absl::Status TakeContended(const Membership& member, absl::Duration timeout,
                                             bool recover) {
  if (HeldByThisThread(member)) return HeldAlready(member);
  const sync::State state = member.state();
  // Looking seldom leaves the holder its cache line, and so gets the most work done.
  for (int pauses = 2 * kPausesBeforeYield; pauses <= 4 * kPausesBeforeYield; pauses *= 2) {
    for (int i = 0; i < pauses; ++i) Pause();
    if (uint64_t word = state.word();
        word == 0 && state.word().compare_exchange_strong(word, WordOf(member)))
      return absl::OkStatus();
  }
  internal::SlowWait wait(member, timeout);
  for (;;) {
    if (HeldByThisThread(member)) return HeldAlready(member);  // A signal's handler took it.
    uint64_t word = state.word();
    const bool gone = (word & kLockHolderGone) != 0;
    if (gone && !recover) {
      return internal::PeerDiedError(state.notice(0), "holding the lock " + Quoted(member.name()) +
                                                          ": recover it, and mend the data");
    }
    // Others may be asleep, whom the release that woke this thread did not wake.
    const uint64_t next = (word == 0 || gone ? WordOf(member) : word) | kLockSleepers;
    if (!state.word().compare_exchange_strong(word, next)) continue;
    if (word == 0 || gone) return absl::OkStatus();
    const absl::Status may_go_on = wait.Check();
    if (absl::IsDeadlineExceeded(may_go_on)) return TimedOut(member, word, timeout);
    HF_RETURN_IF_ERROR(may_go_on);
    // A signal is handled before the lock is taken, so that its exception finds the lock not held.
    if (const absl::Status handled = wait.Sleep(next) ? wait.Check() : absl::OkStatus();
        absl::IsCancelled(handled))
      return handled;
  }
}

absl::Status Take(const std::shared_ptr<Membership>& handle, absl::Duration timeout, bool recover) {
  HF_ASSIGN_OR_RETURN(const Membership* member, Membership::Current(handle, timeout));
  sync::Header& header = member->state().header();
  if (uint64_t free = 0; !header.word.compare_exchange_strong(free, WordOf(*member))) {
    HF_RETURN_IF_ERROR(TakeContended(*member, timeout, recover));
  }
  header.holder_thread.store(ThreadOf(*member), std::memory_order_relaxed);
  return absl::OkStatus();
}

}  // namespace

absl::Status Lock::Acquire(absl::Duration timeout) const {
  return Take(member_, timeout, /*recover=*/false);
}

absl::Status Lock::Recover(absl::Duration timeout) const {
  return Take(member_, timeout, /*recover=*/true);
}

absl::Status Lock::Release() const {
  HF_ASSIGN_OR_RETURN(const Membership* member, Membership::Current(member_));
  if (!HeldByThisThread(*member)) return NotHeld(*member);
  const sync::State& state = member->state();
  state.header().holder_thread.store(0, std::memory_order_relaxed);
  if ((state.word().exchange(0) & kLockSleepers) != 0) state.Wake(1);
  return absl::OkStatus();
}

absl::StatusOr<bool> Lock::IsLocked() const {
  HF_ASSIGN_OR_RETURN(const Membership* member, Membership::Current(member_));
  return (member->state().word() & ~kLockSleepers) != 0;
}

}  // namespace headfirst
