// How an end of a pipe waits: it spins, then gives up its core, then sleeps.
#include <sched.h>

#include <absl/container/inlined_vector.h>
#include <absl/strings/str_cat.h>

#include "client/handles/pipe_end.h"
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

absl::Status PipeWait::Until(std::span<const PipeEnd::Awaited> any) {
  const auto ready = [&] {
    return std::ranges::any_of(any, [](const auto& one) { return one.end->IsReady(one); });
  };
  const auto timed_out = [&] {
    return absl::DeadlineExceededError(absl::StrCat("the pipe stayed ",
                                                    any[0].room ? "full" : "empty", " for ",
                                                    absl::FormatDuration(timeout_)));
  };
  // A receiver that is never kept waiting for long would otherwise not notice a lost frame.
  const auto lost = [](const PipeEnd::Awaited& one) {
    return !one.room && one.end->reader_.HasLostFrameAt(one.position);
  };
  if (timeout_ <= absl::ZeroDuration()) {
    const auto damaged = std::ranges::find_if(any, lost);
    return damaged == any.end() ? timed_out() : damaged->end->Damaged();
  }

  // The cores are only hints, and so relaxed.
  PipeEnd& first = *any[0].end;
  const int core = sched_getcpu();
  if (first.own_.core.load(std::memory_order_relaxed) != core)
    first.own_.core.store(core, std::memory_order_relaxed);
  const bool may_spin = !core_is_shared && first.peer_.core.load(std::memory_order_relaxed) != core;
  if (may_spin && SpinUntil(ready, kPausesBeforeYield / any.size())) return absl::OkStatus();
  if (!deadline_) deadline_ = first.session().DeadlineAfter(timeout_);
  if (YieldUntil(*deadline_, ready)) return absl::OkStatus();

  DaemonWatch daemon(first.session(), /*looks=*/2);
  absl::InlinedVector<pipe::SleepFlag*, 8> flags;
  for (const auto& one : any)
    flags.push_back(one.room ? &one.end->own_.wants_room : &one.end->own_.wants_message);
  for (bool just_set = true;;) {
    for (pipe::SleepFlag* flag : flags) {
      just_set |= !flag->is_set();
      flag->Set();
    }
    if (ready()) return absl::OkStatus();
    pipe::SleepOn(flags, std::clamp<std::chrono::nanoseconds>(
                             deadline_->at - Clock::now(), {},
                             std::exchange(just_set, false) ? kFirstSleep : kLongestSleep));
    if (ready()) return absl::OkStatus();
    if (const auto damaged = std::ranges::find_if(any, lost); damaged != any.end())
      return damaged->end->Damaged();
    const absl::Status may_go_on = deadline_->Check();
    HF_RETURN_IF_ERROR(absl::IsDeadlineExceeded(may_go_on) ? timed_out() : may_go_on);
    HF_RETURN_IF_ERROR(daemon.Check("a pipe"));
  }
}

}  // namespace headfirst::internal
