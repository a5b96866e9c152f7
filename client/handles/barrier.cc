#include <sched.h>

#include <absl/strings/str_cat.h>
#include <absl/strings/str_join.h>

#include "client/handles/sync_wait.h"
#include "core/support/spin.h"
#include "core/support/status_macros.h"
#include "core/support/text.h"
#include "headfirst/limits.h"
#include "headfirst/sync.h"

namespace headfirst {
namespace {

using internal::Membership;
using sync::BarrierWord;

// With more parties than cores, the one that a spinner waits for is likely to need its core.
bool MaySpin(uint32_t parties) {
  static constinit std::atomic<uint32_t> cores = 0;
  if (cpu_set_t set; cores == 0)
    cores = sched_getaffinity(0, sizeof set, &set) == 0 ? CPU_COUNT(&set) : 1;
  return parties <= cores;
}

// Tells of the oldest break that this thread has not heard of and whose notice is still there.
absl::Status TellOfBreak(const Membership& member, uint16_t& seen, uint16_t breaks) {
  constexpr uint16_t kKept = sync::State::kBarrierNotices - 1;
  if (static_cast<uint16_t>(breaks - seen) > kKept) seen = breaks - kKept;
  return internal::PeerDiedError(
      member.state().notice(seen++),
      "at the barrier " + Quoted(member.name()) + ": resize it, or start a replacement");
}

absl::Status TimedOut(const Membership& member, BarrierWord word, absl::Duration timeout) {
  std::vector<std::string> absent;
  for (const sync::Seat& seat : member.state().seats()) {
    if (seat.owner_id != 0 && seat.waiting == 0)
      absent.push_back(internal::NameOfPeer(seat.owner_id, seat.pid));
  }
  return absl::DeadlineExceededError(
      absl::StrCat("only ", uint32_t{word.arrived}, " of ", uint32_t{word.parties},
                   " parties reached the barrier ", Quoted(member.name()), " within ",
                   absl::FormatDuration(timeout), ": ",
                   absent.empty() ? "the rest have not opened it"
                                  : "it waited for " + absl::StrJoin(absent, ", ")));
}

// Returns OK once the round of `arrival` is over, one way or the other.
absl::Status AwaitRound(const Membership& member, BarrierWord arrival, absl::Duration timeout) {
  const sync::State state = member.state();
  const auto over = [&] { return state.barrier().epoch() != arrival.epoch(); };
  for (int i = MaySpin(arrival.parties) ? kPausesBeforeYield : 0; i > 0; --i, Pause()) {
    if (over()) return absl::OkStatus();
  }
  const internal::SlowWait wait(member, timeout);
  while (!over() && wait.Yield()) continue;
  absl::Status may_go_on;
  for (BarrierWord word = state.barrier(); word.epoch() == arrival.epoch();
       word = state.barrier()) {
    BarrierWord next = word;
    if (may_go_on.ok()) {
      next.sleepers = 1;
    } else {
      --next.arrived;
    }
    if (!state.Swap(word, next)) continue;
    if (absl::IsDeadlineExceeded(may_go_on)) return TimedOut(member, word, timeout);
    HF_RETURN_IF_ERROR(may_go_on);
    wait.Sleep(std::bit_cast<uint64_t>(next));
    if (!over()) may_go_on = wait.Check();
  }
  return absl::OkStatus();
}

}  // namespace

absl::Status Barrier::Wait(absl::Duration timeout) const {
  HF_ASSIGN_OR_RETURN(Membership * member, Membership::Current(member_));
  const sync::State state = member->state();
  uint16_t& seen = member->BreaksSeen();
  if (!member->seat().has_waited) member->seat().has_waited = 1;

  BarrierWord word = state.barrier();
  for (;;) {
    if (word.breaks != seen) return TellOfBreak(*member, seen, word.breaks);
    BarrierWord next = word;
    ++next.arrived;
    if (word.vacant) {
      if (state.Swap(word, word.Broken())) word = word.Broken();
    } else if (next.arrived >= word.parties) {
      if (state.Swap(word, word.Completed())) return absl::OkStatus();
    } else if (state.Swap(word, next)) {
      break;
    }
  }
  HF_RETURN_IF_ERROR(AwaitRound(*member, word, timeout));
  // If the round was completed and the next one broken, the next Wait tells of that.
  const BarrierWord now = state.barrier();
  const bool broken =
      now.rounds == word.rounds || (now.breaks != seen && state.notice(seen).rounds == word.rounds);
  return broken ? TellOfBreak(*member, seen, now.breaks) : absl::OkStatus();
}

absl::Status Barrier::Resize(uint32_t parties) const {
  HF_ASSIGN_OR_RETURN(const Membership* member, Membership::Current(member_));
  const sync::State state = member->state();
  if (parties == 0 || parties > std::min<size_t>(kMaxParties, state.seats().size())) {
    return absl::InvalidArgumentError(absl::StrCat(
        "this barrier can have 1 to ", std::min<size_t>(kMaxParties, state.seats().size()),
        " parties, not ", parties, ": for more, make another"));
  }
  for (BarrierWord word = state.barrier();;) {
    BarrierWord next = word;
    next.parties = parties & 0x7FFF;
    if (state.CountParties() >= parties) next.vacant = 0;
    if (state.Swap(word, next.arrived >= parties ? next.Completed() : next))
      return absl::OkStatus();
  }
}

uint32_t Barrier::parties() const {
  const absl::StatusOr<Membership*> member = Membership::Current(member_);
  return member.ok() ? (*member)->state().barrier().parties : 0;
}

absl::Status Barrier::Join() const { return Membership::Current(member_).status(); }

}  // namespace headfirst
