#include "server/system/process.h"

#include <fcntl.h>
#include <sys/resource.h>
#include <sys/signalfd.h>

#include <csignal>

namespace headfirst::server {

void OpenStandardStreams() {
  for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; ++fd) {
    if (fcntl(fd, F_GETFD) < 0 && open("/dev/null", O_RDWR) < 0) open("/", O_PATH);
  }
}

void RaiseDescriptorLimit() {
  rlimit limit = {};
  if (getrlimit(RLIMIT_NOFILE, &limit) != 0) return;
  limit.rlim_cur = limit.rlim_max;
  setrlimit(RLIMIT_NOFILE, &limit);
}

UniqueFd CatchStopSignals(bool on_hangup) {
  sigset_t signals;
  sigemptyset(&signals);
  sigaddset(&signals, SIGTERM);
  sigaddset(&signals, SIGINT);
  struct sigaction hangup = {};
  sigaction(SIGHUP, nullptr, &hangup);
  if (on_hangup && hangup.sa_handler != SIG_IGN) sigaddset(&signals, SIGHUP);  // Heeds nohup.
  pthread_sigmask(SIG_BLOCK, &signals, nullptr);
  std::signal(SIGPIPE, SIG_IGN);
  return UniqueFd(signalfd(-1, &signals, SFD_NONBLOCK | SFD_CLOEXEC));
}

const char* ReadStopSignal(int fd) {
  signalfd_siginfo signal = {};
  if (read(fd, &signal, sizeof signal) <= 0) return nullptr;
  return signal.ssi_signo == SIGINT ? "SIGINT" : signal.ssi_signo == SIGHUP ? "SIGHUP" : "SIGTERM";
}

Parent::Parent(pid_t pid) : pid_(pid != 0 ? pid : getppid()) {
  // A process is in its parent's session unless it leads its own. So a parent in another session
  // has only adopted it.
  if (pid == 0 && pid_ != 0 && getsid(0) != getpid() && getsid(0) != getsid(pid_)) pid_ = -1;
}

}  // namespace headfirst::server
