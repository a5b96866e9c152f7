#include "client/transport/deadline.h"

#include <algorithm>
#include <thread>
#include <utility>

#include <absl/cleanup/cleanup.h>
#include <absl/strings/cord.h>
#include <absl/strings/str_cat.h>

namespace headfirst::internal {
namespace {

constexpr std::chrono::milliseconds kTimeToAnswer(900);
constexpr absl::string_view kOutcomeUnknown = "headfirst/outcome-unknown";
constexpr Clock::time_point kNever = Clock::time_point::max();

constinit thread_local Clock::time_point thread_limit = kNever;

Clock::time_point TimeAfter(absl::Duration timeout) {
  if (timeout > absl::Hours(24 * 365 * 100)) return kNever;
  return Clock::now() + absl::ToChronoNanoseconds(std::max(timeout, absl::ZeroDuration()));
}

// The callback may run a signal's handler, which may call the library.
bool Interrupted(const std::function<bool()>& ask) {
  const absl::Cleanup restore = [was = std::exchange(thread_limit, kNever)] { thread_limit = was; };
  return ask();
}

}  // namespace

TimeLimit::TimeLimit(absl::Duration timeout) : end_(TimeAfter(timeout)), outer_(thread_limit) {
  if (end_ != kNever) thread_limit = std::min(outer_, end_ + kTimeToAnswer);
}

TimeLimit::~TimeLimit() { thread_limit = outer_; }

absl::Duration TimeLimit::left() const {
  if (end_ == kNever) return absl::InfiniteDuration();
  return std::max(absl::FromChrono(end_ - Clock::now()), absl::ZeroDuration());
}

Deadline Deadline::After(absl::Duration timeout) {
  return {std::min(TimeAfter(timeout), thread_limit)};
}

absl::Status Deadline::Check() const {
  if (signalled != nullptr && *signalled) return absl::CancelledError("a signal has arrived");
  if (interrupted != nullptr && *interrupted && Clock::now() >= interruptible_from &&
      Interrupted(*interrupted)) {
    return absl::CancelledError("the call was interrupted");
  }
  if (Clock::now() < at) return absl::OkStatus();
  return absl::DeadlineExceededError("the daemon did not answer in time: is it stopped or down?");
}

absl::Status OutcomeUnknown(const absl::Status& unanswered) {
  absl::Status unknown = absl::UnavailableError(absl::StrCat(
      "the outcome is unknown, and the call may yet take effect: ", unanswered.message()));
  unknown.SetPayload(kOutcomeUnknown, absl::Cord());
  return unknown;
}

bool IsOutcomeUnknown(const absl::Status& status) {
  return status.GetPayload(kOutcomeUnknown).has_value();
}

absl::Status Retry(const Deadline& deadline, absl::FunctionRef<absl::Status()> attempt) {
  using std::chrono::milliseconds;
  // The first attempts may only find that the two connections which a call can use are stale.
  for (int stale = 0; stale < 2; ++stale) {
    if (absl::Status status = attempt(); status.ok() || !absl::IsUnavailable(status)) return status;
  }
  for (milliseconds pause(1);; pause = std::min(2 * pause, milliseconds(32))) {
    absl::Status status = attempt();
    if (!absl::IsUnavailable(status)) return status;
    if (absl::Status may_go_on = deadline.Check(); !may_go_on.ok()) {
      return absl::IsCancelled(may_go_on) ? may_go_on : status;
    }
    std::this_thread::sleep_for(pause);
  }
}

}  // namespace headfirst::internal
