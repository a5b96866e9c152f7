// The signals that a job gets, and their way to the supervisor.
//
// - SIGINT, SIGTERM, SIGHUP and SIGQUIT go to the ranks' process groups, and the job ends without a
//   restart. The ranks have --grace seconds, which a second Ctrl-C cuts short. If they then all
//   exit with 0, so does the command.
// - Any other that would end the command, such as SIGXCPU, does the same, but a rank that has no
//   handler for it gets SIGTERM.
// - SIGUSR1, SIGUSR2 and SIGURG go to the ranks alone, so a wrapper script should exec its program.
// - Ctrl-Z, or SIGSTOP to the command's process group, suspends the ranks until the job is
//   continued.
// - Once rank 0 reads the terminal key by key, as a debugger or Python's prompt does, Ctrl-C is
//   left to it and --step-timeout is off.
#pragma once

#include <csignal>
#include <map>
#include <optional>

#include <absl/time/time.h>

#include "core/support/handles.h"

namespace headfirst::cli {

// Blocks the signals that are passed on, and SIGCHLD, and returns them. They are all that could end
// or suspend the launcher, but for those by which the terminal stops a background job. One that is
// ignored, as by nohup, stays so.
sigset_t BlockSignals();

// Whether the signal would end a process that does not handle it, and is not for the ranks' own
// use.
bool EndsJob(int signal);

// The supervisor is in the launcher's process group. So it gets a signal to that group twice: at
// once, and when the launcher passes it on. This gives it once.
class SignalReader {
 public:
  struct Signal {
    int number = 0;
    bool from_terminal = false;  // Then the whole group has had it.
  };

  explicit SignalReader(const sigset_t& signals);

  // Negative if there can be none.
  int fd() const { return fd_.get(); }
  std::optional<Signal> Next();

 private:
  const UniqueFd fd_;
  std::map<int, absl::Time> awaiting_copy_;  // Those that came at once, and when.
};

// Two signals that are closer than this have one cause. Tools such as `timeout` send each twice.
inline constexpr absl::Duration kSameSignal = absl::Milliseconds(250);

}  // namespace headfirst::cli
