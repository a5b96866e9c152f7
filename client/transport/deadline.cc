#include "client/transport/deadline.h"

#include <algorithm>
#include <thread>

namespace headfirst::internal {

Deadline Deadline::After(absl::Duration timeout) {
  if (timeout > absl::Hours(24 * 365 * 100)) return {};
  return {Clock::now() + absl::ToChronoNanoseconds(std::max(timeout, absl::ZeroDuration()))};
}

absl::Status Deadline::Check() const {
  if (interrupted != nullptr && *interrupted && (*interrupted)()) {
    return absl::CancelledError("the call was interrupted");
  }
  if (Clock::now() < at) return absl::OkStatus();
  return absl::DeadlineExceededError("the daemon did not answer in time: is it stopped or down?");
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
