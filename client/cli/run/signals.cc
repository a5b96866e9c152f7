#include "client/cli/run/signals.h"

#include <sys/signalfd.h>

#include "core/support/clock.h"

namespace headfirst::cli {

sigset_t BlockSignals() {
  std::signal(SIGCHLD, SIG_DFL);
  sigset_t signals;
  sigfillset(&signals);
  for (const int signal : {SIGKILL, SIGSTOP, SIGTTIN, SIGTTOU}) sigdelset(&signals, signal);
  for (int signal = 1; signal < NSIG; ++signal) {
    struct sigaction action = {};
    if (sigaction(signal, nullptr, &action) == 0 && action.sa_handler == SIG_IGN)
      sigdelset(&signals, signal);
  }
  sigprocmask(SIG_BLOCK, &signals, nullptr);
  return signals;
}

bool EndsJob(int signal) {
  for (const int other : {SIGCHLD, SIGCONT, SIGTSTP, SIGURG, SIGUSR1, SIGUSR2, SIGWINCH}) {
    if (signal == other) return false;
  }
  return true;
}

SignalReader::SignalReader(const sigset_t& signals)
    : fd_(signalfd(-1, &signals, SFD_NONBLOCK | SFD_CLOEXEC)) {}

std::optional<SignalReader::Signal> SignalReader::Next() {
  for (signalfd_siginfo info; read(fd_.get(), &info, sizeof info) > 0;) {
    const auto number = static_cast<int>(info.ssi_signo);
    const auto sender = static_cast<pid_t>(info.ssi_pid);
    // A write that fails raises SIGPIPE or SIGXFSZ as if this process had sent it.
    if (number == SIGCHLD || sender == getpid()) continue;
    if (sender != getppid()) {
      awaiting_copy_[number] = SteadyNow();
    } else if (const auto first = awaiting_copy_.extract(number);
               first && number != SIGCONT && SteadyNow() - first.mapped() < kSameSignal) {
      continue;
    }
    return Signal{number, info.ssi_code == SI_KERNEL};
  }
  return std::nullopt;
}

}  // namespace headfirst::cli
