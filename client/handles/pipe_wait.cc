// How an end of a pipe waits: it spins, then gives up its core, then sleeps.
#include <sched.h>

#include <absl/container/inlined_vector.h>
#include <absl/strings/str_cat.h>

#include "client/handles/pipe_end.h"
#include "client/process/launcher.h"
#include "client/transport/polling.h"
#include "core/support/status_macros.h"

namespace headfirst::internal {
namespace {

using std::chrono::milliseconds;

// The first makes up for a wake that was missed: see SleepFlag. The others, for a peer that dies
// before it wakes this thread while the daemon is down.
constexpr milliseconds kFirstSleep(1);
constexpr milliseconds kLongestSleep(250);

}  // namespace

bool PipeWait::IsAnyReady(std::span<const PipeEnd::Awaited> any) {
  return std::ranges::any_of(any, [](const auto& one) { return one.end->IsReady(one); });
}

absl::Status PipeWait::CheckForLostFrames(std::span<const PipeEnd::Awaited> any) {
  for (const PipeEnd::Awaited& one : any) {
    if (!one.room && one.end->reader_.HasLostFrameAt(one.position)) return one.end->Damaged();
  }
  return absl::OkStatus();
}

absl::Status PipeWait::CheckDeadline(const PipeEnd::Awaited& first) const {
  if (deadline_) {
    if (absl::Status status = deadline_->Check(); !absl::IsDeadlineExceeded(status)) return status;
  }
  return absl::DeadlineExceededError(absl::StrCat("the pipe stayed ", first.room ? "full" : "empty",
                                                  " for ", absl::FormatDuration(timeout_)));
}

void PipeWait::EnterWaitGraph(const PipeEnd::Awaited& first) {
  if (edge_) return edge_->Publish();
  edge_.emplace(*first.end, first.room, timeout_ != absl::InfiniteDuration());
}

absl::Status PipeWait::Until(std::span<const PipeEnd::Awaited> any) {
  if (timeout_ <= absl::ZeroDuration()) {
    // A receiver that is never kept waiting for long would otherwise not notice a lost frame.
    HF_RETURN_IF_ERROR(CheckForLostFrames(any));
    return CheckDeadline(any[0]);
  }

  // The cores are only hints, and so relaxed.
  PipeEnd& first = *any[0].end;
  const int core = sched_getcpu();
  if (first.own_.core.load(std::memory_order_relaxed) != core)
    first.own_.core.store(core, std::memory_order_relaxed);
  const bool may_spin = !core_is_shared && first.peer_.core.load(std::memory_order_relaxed) != core;
  if (may_spin && SpinUntil([&] { return IsAnyReady(any); }, kPausesBeforeYield / any.size()))
    return absl::OkStatus();

  if (!deadline_) deadline_ = first.session().DeadlineAfter(timeout_);
  // A receiver seldom is on a cycle, so it enters the graph only once it has slept.
  if (any[0].room && !edge_) EnterWaitGraph(any[0]);
  bool spilled = false;
  const auto may_go_on = [&] {
    if (IsAnyReady(any)) return true;
    spilled = edge_ && edge_->BreakCycle(first);
    return spilled;
  };
  if (!YieldUntil(WaitingFor::kPeer, *deadline_, may_go_on)) return Sleep(any);
  return spilled ? CheckDeadline(any[0]) : absl::OkStatus();
}

absl::Status PipeWait::Sleep(std::span<const PipeEnd::Awaited> any) {
  DaemonWatch daemon(any[0].end->session(), /*looks=*/2);
  EndlessWaitMark mark;
  absl::InlinedVector<pipe::SleepFlag*, 8> flags;
  for (const auto& one : any)
    flags.push_back(one.room ? &one.end->own_.wants_room : &one.end->own_.wants_message);
  for (bool just_set = true;;) {
    for (pipe::SleepFlag* flag : flags) {
      just_set |= !flag->is_set();
      flag->Set();
    }
    if (IsAnyReady(any)) return absl::OkStatus();
    pipe::SleepOn(flags, std::clamp<std::chrono::nanoseconds>(
                             deadline_->at - Clock::now(), {},
                             std::exchange(just_set, false) ? kFirstSleep : kLongestSleep));
    if (IsAnyReady(any)) return absl::OkStatus();
    HF_RETURN_IF_ERROR(CheckForLostFrames(any));
    HF_RETURN_IF_ERROR(CheckDeadline(any[0]));
    HF_RETURN_IF_ERROR(daemon.Check("a pipe"));
    if (timeout_ == absl::InfiniteDuration()) mark.Update();
    EnterWaitGraph(any[0]);
    if (edge_->BreakCycle(*any[0].end)) return absl::OkStatus();
  }
}

}  // namespace headfirst::internal
