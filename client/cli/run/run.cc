#include "client/cli/run/run.h"

#include <sys/prctl.h>
#include <sys/wait.h>

#include <csignal>

#include "client/cli/run/input.h"
#include "client/cli/run/job_directory.h"
#include "client/cli/run/processes.h"
#include "client/cli/run/reaper.h"
#include "client/cli/run/signals.h"
#include "core/support/status_macros.h"

namespace headfirst::cli {
namespace {

// Passes signals on until the reaper has ended, and notes them in `received`.
Ending AwaitReaper(pid_t reaper, const sigset_t& signals, sigset_t& received) {
  sigemptyset(&received);
  for (;;) {
    if (int status = 0; waitpid(reaper, &status, WNOHANG) > 0) return {reaper, status};
    const int signal = sigwaitinfo(&signals, nullptr);
    if (signal < 0 || signal == SIGCHLD) continue;
    sigaddset(&received, signal);
    kill(reaper, signal);
    if (signal == SIGTSTP) raise(SIGSTOP);
  }
}

// A shell's loop stops at Ctrl-C only if the command dies of it.
void DieOf(int signal) {
  sigset_t only;
  sigemptyset(&only);
  sigaddset(&only, signal);
  raise(signal);
  sigprocmask(SIG_UNBLOCK, &only, nullptr);
}

}  // namespace

Outcome RunJob(const CommonOptions& common, const RunOptions& options) {
  if (options.command.empty()) {
    Report("there is no program to run: name it after --, as in `headfirst run -n 4 -- ./solver`");
    return Exit::kUsage;
  }
  OpenStandardStreams();
  GiveUpTerminalIfInBackground();
  const sigset_t signals = BlockSignals();
  HF_ASSIGN_OR_RETURN(const JobDirectory directory, JobDirectory::Make(common.dir));
  const std::set<pid_t> not_of_the_job = Children();
  const pid_t launcher = getpid();
  prctl(PR_SET_CHILD_SUBREAPER, 1);

  const pid_t reaper = fork();
  if (reaper == 0) _exit(RunReaper(options, directory, signals, launcher));
  if (reaper < 0) {
    const int error = errno;
    directory.Remove();
    return CannotFork(error);
  }

  sigset_t received;
  const Ending ending = AwaitReaper(reaper, signals, received);
  if (ending.killed()) {
    EndDescendants(not_of_the_job);
    directory.Remove();
    Report("its process hf-reaper " + ending.Describe() + ", so the job has been ended");
  }
  for (const int signal : {SIGHUP, SIGINT, SIGTERM}) {
    if (ending.ShellStatus() == kKilledBy + signal && sigismember(&received, signal) == 1)
      DieOf(signal);
  }
  return static_cast<Exit>(ending.ShellStatus());
}

}  // namespace headfirst::cli
