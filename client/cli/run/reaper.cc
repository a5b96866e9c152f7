#include "client/cli/run/reaper.h"

#include <sys/prctl.h>
#include <sys/wait.h>

#include <cerrno>
#include <cstring>

#include "client/cli/run/processes.h"
#include "client/cli/run/supervisor.h"
#include "core/support/system_files.h"

namespace headfirst::cli {
namespace {

// Replaces the process's name and its command line, so that killing headfirst by either spares it.
void Rename(absl::string_view name) {
  prctl(PR_SET_NAME, name.data());
  size_t length = 0;
  for (const std::string& word : ReadLines("/proc/self/cmdline", '\0')) length += word.size() + 1;
  // Under a dynamic loader or an emulator that was run by name, the words are not all ours.
  if (length <= name.size() || ReadLines("/proc/self/cmdline", '\0')[0] != program_invocation_name)
    return;
  std::memset(program_invocation_name, 0, length);
  name.copy(program_invocation_name, name.size());
}

// Daemons go on, so that no call of a rank's times out meanwhile. The supervisor is left to whoever
// stopped it.
std::set<pid_t> SuspendJob(pid_t supervisor) {
  std::set<pid_t> stopped;
  for (bool more = true; std::exchange(more, false);) {  // One may have forked in the meantime.
    for (const ProcessInfo& process : Descendants()) {
      if (process.pid == supervisor || process.name == kDaemonProgram || process.stopped) continue;
      if (stopped.insert(process.pid).second) more |= kill(process.pid, SIGSTOP) == 0;
    }
  }
  return stopped;
}

Ending AwaitSupervisor(pid_t supervisor, const sigset_t& signals, pid_t launcher) {
  std::set<pid_t> suspended;
  for (siginfo_t signal = {};; sigwaitinfo(&signals, &signal)) {
    if (getppid() != launcher) kill(supervisor, SIGKILL);
    if (std::exchange(signal.si_pid, 0) == launcher && signal.si_signo != SIGCHLD)
      kill(supervisor, signal.si_signo);
    for (int status = 0; waitpid(supervisor, &status, WNOHANG | WUNTRACED | WCONTINUED) > 0;) {
      if (WIFSTOPPED(status)) {
        suspended.merge(SuspendJob(supervisor));
      } else if (WIFCONTINUED(status)) {
        for (const pid_t pid : std::exchange(suspended, {})) kill(pid, SIGCONT);
      } else {
        return {supervisor, status};
      }
    }
  }
}

}  // namespace

int RunReaper(const RunOptions& options, const JobDirectory& directory, const sigset_t& signals,
              pid_t launcher) {
  prctl(PR_SET_CHILD_SUBREAPER, 1);
  prctl(PR_SET_PDEATHSIG, SIGCHLD);  // Only to wake it.
  const pid_t reaper = getpid();
  const pid_t supervisor = fork();
  if (supervisor == 0) {
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    _exit(getppid() == reaper ? Supervise(options, directory, signals) : 1);
  }
  if (supervisor < 0) {
    Report(CannotFork(errno).message());
    directory.Remove();
    return 1;
  }
  setsid();
  Rename("hf-reaper");
  const Ending ending = AwaitSupervisor(supervisor, signals, launcher);
  if (ending.killed()) {
    EndDescendants({});
    directory.Remove();
    if (getppid() == launcher)
      Report("the supervisor " + ending.Describe() + ", so the job has been ended");
  }
  return ending.ShellStatus();
}

}  // namespace headfirst::cli
