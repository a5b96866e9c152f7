#include <absl/strings/str_cat.h>
#include <absl/strings/str_join.h>

#include "client/handles/arrival_index.h"
#include "client/handles/barrier_steps.h"
#include "client/handles/sync_wait.h"
#include "client/process/launcher.h"
#include "client/transport/polling.h"
#include "core/support/status_macros.h"
#include "core/support/text.h"
#include "headfirst/limits.h"
#include "headfirst/sync.h"

namespace headfirst {
namespace {

using internal::Membership;
using internal::WaitOutcome;
using sync::BarrierWord;

absl::Status Aborted(const Membership& member) {
  internal::RecordPeerFailure();
  return absl::AbortedError("the barrier " + Quoted(member.name()) +
                            (member.state().header().aborted
                                 ? " has been aborted: reset it to use it again"
                                 : " was aborted or reset during this wait: wait again"));
}

absl::Status TellOf(Membership& member, uint16_t break_number) {
  const sync::Notice& notice = member.state().notice(break_number);
  if (notice.owner_id == 0) return Aborted(member);
  member.NoteTold(break_number);
  const char* remedy =
      internal::IsSupervised(member.session().options().dir)
          ? ": look for its error, and see that all ranks wait equally often. With --restarts, "
            "headfirst run starts them all again"
          : ": resize it, or start a replacement";
  return internal::PeerDiedError(notice, "at the barrier " + Quoted(member.name()) + remedy);
}

absl::Status TimedOut(const Membership& member, BarrierWord word, absl::Duration timeout) {
  std::vector<std::string> absent;
  for (const sync::Seat& seat : member.state().seats()) {
    if (!seat.IsWaiting(word.rounds) && member.state().IsParty(seat))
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
absl::Status AwaitRound(Membership& member, BarrierWord arrival, absl::Duration timeout) {
  const sync::State state = member.state();
  const auto over = [&] { return state.barrier().epoch() != arrival.epoch(); };
  if (internal::MaySpin(arrival.parties) && internal::SpinUntil(over)) return absl::OkStatus();
  internal::SlowWait wait(member, timeout);
  if (internal::YieldUntil(internal::WaitingFor::kPeer, wait.deadline(), over))
    return absl::OkStatus();
  absl::Status may_go_on;
  while (may_go_on.ok()) {
    BarrierWord word = state.barrier();
    if (word.epoch() != arrival.epoch()) return absl::OkStatus();
    BarrierWord next = word;
    next.sleepers = 1;
    if (!state.Swap(word, next)) continue;
    if (wait.Sleep(std::bit_cast<uint64_t>(next)) || !over()) may_go_on = wait.Check();
    // Whoever aborts it may die before breaking the round.
    if (may_go_on.ok() && state.header().aborted) may_go_on = Aborted(member);
  }
  if (const std::optional<BarrierWord> word = internal::Withdraw(state, arrival))
    return absl::IsDeadlineExceeded(may_go_on) ? TimedOut(member, *word, timeout) : may_go_on;
  if (!absl::IsCancelled(may_go_on)) return absl::OkStatus();
  // The others have gone on, so this thread stays in step only if its next wait gets this round.
  if (!internal::WasBroken(state, arrival)) member.ThisWaiter().unreported = arrival;
  return may_go_on;
}

// Waits out one round. `arrival` becomes the word that this thread's arrival replaced.
absl::Status Meet(Membership& member, absl::Duration timeout, BarrierWord& arrival) {
  const sync::State state = member.state();
  Membership::Waiter& waiter = member.ThisWaiter();
  if (waiter.unreported) [[unlikely]] {
    arrival = *std::exchange(waiter.unreported, std::nullopt);
    if (state.barrier().epoch() == arrival.Completed().epoch() && !state.header().aborted)
      return absl::OkStatus();
  }
  WaitOutcome outcome = internal::Arrive(state, member.seat(), waiter.breaks_seen, arrival);
  if (outcome.kind == WaitOutcome::kWaiting) {
    HF_RETURN_IF_ERROR(AwaitRound(member, arrival, timeout));
    outcome = internal::OutcomeOf(state, arrival, waiter.breaks_seen);
  }
  if (outcome.kind == WaitOutcome::kPassed) return absl::OkStatus();
  if (outcome.kind == WaitOutcome::kAborted) return Aborted(member);
  return TellOf(member, outcome.break_number);
}

// Fails the waits of the present round. Nobody waits at a vacant barrier, whose notice must stay.
void BreakRound(const Membership& member) {
  const sync::State state = member.state();
  for (BarrierWord word = state.barrier(); !word.vacant;) {
    state.notice(word.breaks) = {
        .pid = member.session().owner().pid, .rounds = word.rounds, .label = {"abort or reset"}};
    if (state.Swap(word, word.Broken())) return;
  }
}

}  // namespace

absl::Status Barrier::Wait(absl::Duration timeout) const {
  HF_ASSIGN_OR_RETURN(Membership * member, Membership::Current(member_, timeout));
  BarrierWord arrival = {};
  return Meet(*member, timeout, arrival);
}

absl::StatusOr<uint32_t> Barrier::WaitWithIndex(absl::Duration timeout) const {
  HF_ASSIGN_OR_RETURN(Membership * member, Membership::Current(member_, timeout));
  BarrierWord arrival = {};
  HF_RETURN_IF_ERROR(Meet(*member, timeout, arrival));
  return internal::IndexOfArrival(member->state(), arrival);
}

absl::Status Barrier::Abort() const {
  HF_ASSIGN_OR_RETURN(const Membership* member, Membership::Current(member_));
  if (member->state().header().aborted.exchange(1) == 0) BreakRound(*member);
  return absl::OkStatus();
}

absl::Status Barrier::Reset() const {
  HF_ASSIGN_OR_RETURN(const Membership* member, Membership::Current(member_));
  BreakRound(*member);  // Even if nobody waits, so that no `unreported` round outlasts the reset.
  member->state().header().aborted = 0;
  return absl::OkStatus();
}

absl::StatusOr<bool> Barrier::IsAborted() const {
  HF_ASSIGN_OR_RETURN(const Membership* member, Membership::Current(member_));
  return member->state().header().aborted != 0;
}

absl::StatusOr<uint32_t> Barrier::CountWaiting() const {
  HF_ASSIGN_OR_RETURN(const Membership* member, Membership::Current(member_));
  return uint32_t{member->state().barrier().arrived};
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
    state.header().last_loss_round = word.rounds;
    if (state.CountParties() >= parties) next.vacant = 0;
    if (state.Swap(word, next.arrived >= parties ? next.Completed() : next))
      return absl::OkStatus();
  }
}

uint32_t Barrier::parties() const {
  const absl::StatusOr<Membership*> member = Membership::Current(member_);
  return member.ok() ? (*member)->state().barrier().parties : 0;
}

absl::Status Barrier::Join() const {
  HF_ASSIGN_OR_RETURN(const Membership* member, Membership::Current(member_));
  member->seat().NoteOpening(member->state().barrier().rounds);
  return absl::OkStatus();
}

absl::Status Barrier::ExpectReplacement() const {
  HF_ASSIGN_OR_RETURN(const Membership* member, Membership::Current(member_));
  const sync::Header& header = member->state().header();
  BarrierWord word = member->state().barrier();
  BarrierWord filled = word;
  filled.vacant = 0;
  // Before the first round, a new process may be one of the first parties and replace nobody.
  if (word.vacant && word.rounds == header.last_loss_round && word.rounds != header.first_round)
    member->state().Swap(word, filled);
  return absl::OkStatus();
}

}  // namespace headfirst
