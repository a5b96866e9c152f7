// How long, and how, a call waits.
#pragma once

#include <chrono>
#include <functional>

#include <absl/functional/function_ref.h>
#include <absl/status/status.h>
#include <absl/time/time.h>

namespace headfirst::internal {

using Clock = std::chrono::steady_clock;

struct Deadline {
  Clock::time_point at = Clock::time_point::max();
  // Looks for the answer this long before it sleeps.
  std::chrono::microseconds poll{0};
  // If set, asked from time to time. True ends the wait with CANCELLED.
  const std::function<bool()>* interrupted = nullptr;

  // Whether to keep the core at first. Not if the answer is another client's to bring about.
  bool spin = true;
  // `interrupted` is not asked before this time.
  Clock::time_point interruptible_from = {};
  // If set, a signal that arrives during a sleep sets this, and ends the wait with CANCELLED before
  // `interrupted` is asked.
  bool* signalled = nullptr;

  // It is no later than this thread's TimeLimit.
  static Deadline After(absl::Duration timeout);
  // OK while the wait may go on.
  absl::Status Check() const;
};

// Bounds a call that is made of several, such as attaching after a fork and then waiting. While one
// exists, every Deadline that its thread makes ends within `timeout`, plus under a second for the
// daemon's last answer. The calls that a signal's handler makes meanwhile are not bound by it.
class TimeLimit {
 public:
  explicit TimeLimit(absl::Duration timeout);
  TimeLimit(const TimeLimit&) = delete;
  ~TimeLimit();

  // Of `timeout` itself. Never negative.
  absl::Duration left() const;

 private:
  Clock::time_point end_ = Clock::time_point::max();
  const Clock::time_point outer_;
};

// Whether the status says only that no answer came, so that the call may or may not have taken
// effect.
inline bool IsUnanswered(const absl::Status& status) {
  return !status.ok() && (absl::IsUnavailable(status) || absl::IsDeadlineExceeded(status) ||
                          absl::IsCancelled(status));
}

// UNAVAILABLE, for a change that was sent and got `unanswered`.
absl::Status OutcomeUnknown(const absl::Status& unanswered);
bool IsOutcomeUnknown(const absl::Status& status);

// Repeats `attempt`, with pauses, for as long as it says UNAVAILABLE and the deadline allows.
absl::Status Retry(const Deadline& deadline, absl::FunctionRef<absl::Status()> attempt);

}  // namespace headfirst::internal
