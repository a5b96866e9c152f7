// Gives up waiting calls in each way that a program does when nobody kills it.
#pragma once

#include <atomic>
#include <cstdint>
#include <random>

#include <absl/functional/function_ref.h>
#include <absl/status/status.h>
#include <absl/time/time.h>

namespace headfirst::fault {

// How often calls were given up, by all processes.
struct GivenUp {
  std::atomic<uint64_t> timeouts;
  std::atomic<uint64_t> interruptions;
  std::atomic<uint64_t> exits;
};

// One to a process, since it takes SIGALRM.
class Impatience {
 public:
  Impatience(uint64_t seed, GivenUp& counts);

  // Makes the call with a short timeout, or has a signal interrupt it soon. Now and then the
  // process exits with 0 at that signal, with the call still open.
  absl::Status Call(absl::FunctionRef<absl::Status(absl::Duration timeout)> call);

  // For ClientOptions::interrupted.
  bool Interrupted();

  // Whether the last call, having been given up, should be the process's last.
  bool leaving() const { return leaving_; }

 private:
  std::mt19937_64 random_;
  GivenUp& counts_;
  bool leaving_ = false;
};

// Whether the call was given up. Throws if it failed in another way.
bool GaveUp(const absl::Status& status);

}  // namespace headfirst::fault
