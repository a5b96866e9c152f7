#include "tests/fault/impatience.h"

#include <sys/time.h>
#include <unistd.h>

#include <csignal>
#include <cstdlib>
#include <utility>

#include "tests/fault/worker.h"
#include "tests/support/process.h"

namespace headfirst::fault {
namespace {

constexpr uint64_t kCallsGivenUpPerExit = 16;

constinit std::atomic<bool> signalled = false;

// It repeats, since a call sleeps through a signal that came just before. 0 stops it.
void SetAlarm(suseconds_t microseconds) {
  const itimerval timer = {.it_interval = {.tv_usec = 1000}, .it_value = {.tv_usec = microseconds}};
  setitimer(ITIMER_REAL, &timer, nullptr);
}

}  // namespace

Impatience::Impatience(uint64_t seed, GivenUp& counts) : random_(seed), counts_(counts) {
  struct sigaction action = {};  // Without SA_RESTART, as Python has it.
  action.sa_handler = [](int) { signalled = true; };
  sigaction(SIGALRM, &action, nullptr);
}

absl::Status Impatience::Call(absl::FunctionRef<absl::Status(absl::Duration)> call) {
  const auto microseconds = static_cast<suseconds_t>(1 + random_() % 1000);
  const uint64_t way = random_() % 4;
  absl::Status status;
  if (way == 0) {
    SetAlarm(microseconds);
    status = call(absl::InfiniteDuration());
    SetAlarm(0);
  } else {
    status = call(absl::Microseconds(way == 1 ? 0 : microseconds));
  }
  const bool interrupted = signalled.exchange(false) && absl::IsCancelled(status);
  const bool timed_out = way != 0 && absl::IsDeadlineExceeded(status);
  Require(interrupted == absl::IsCancelled(status) && timed_out == absl::IsDeadlineExceeded(status),
          "a call ended early: " + status.ToString());
  counts_.interruptions += interrupted;
  counts_.timeouts += timed_out;
  if ((interrupted || timed_out) && random_() % kCallsGivenUpPerExit == 0) {
    counts_.exits += !std::exchange(leaving_, true);
  }
  return status;
}

bool Impatience::Interrupted() {
  if (!signalled) return false;
  if (random_() % kCallsGivenUpPerExit != 0) return true;
  ++counts_.exits;
  // The leak checker would report what the threads of the process that forked this one had.
  if (testing::kSanitized) _exit(0);
  std::exit(0);
}

bool GaveUp(const absl::Status& status) {
  if (status.ok()) return false;
  Require(absl::IsDeadlineExceeded(status) || absl::IsCancelled(status), status.ToString());
  return true;
}

}  // namespace headfirst::fault
