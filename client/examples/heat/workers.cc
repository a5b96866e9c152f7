#include "client/examples/heat/workers.h"

#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <csignal>
#include <iostream>
#include <stdexcept>

namespace heat {

Workers::Workers(unsigned count, std::function<void(unsigned)> work, std::function<bool()> needed)
    : work_(std::move(work)), needed_(std::move(needed)), pids_(count) {
  std::signal(SIGCHLD, SIG_DFL);  // If it were ignored, waitpid would tell of no death.
  for (unsigned index = 0; index < count; ++index) Start(index);
}

void Workers::Kill(unsigned index) {
  if (pids_[index] == 0) return;
  kill(pids_[index], SIGKILL);
  Reap(pids_[index], 0);
}

void Workers::Poll() {
  while (Reap(-1, WNOHANG)) continue;
}

void Workers::Wait() {
  while (Reap(-1, 0)) continue;
}

void Workers::Start(unsigned index) {
  const pid_t parent = getpid();
  pids_[index] = fork();
  if (pids_[index] < 0) throw std::runtime_error("cannot fork");
  if (pids_[index] > 0) return;
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  if (getppid() != parent) _exit(1);
  try {
    work_(index);
  } catch (const std::exception& error) {
    std::cerr << "heat: worker " << index << ": " << error.what() << "\n";
    _exit(1);
  }
  _exit(0);
}

bool Workers::Reap(pid_t which, int options) {
  int status = 0;
  const pid_t pid = waitpid(which, &status, options);
  if (pid <= 0) return false;
  const auto worker = std::ranges::find(pids_, pid);
  if (worker == pids_.end()) return true;
  *worker = 0;
  const bool killed = WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL;
  if (status != 0 && !killed) throw std::runtime_error("a worker failed");
  if (killed && needed_()) Start(static_cast<unsigned>(worker - pids_.begin()));
  return true;
}

}  // namespace heat
