#include "client/simulation/termination.h"

#include <fcntl.h>
#include <unistd.h>

#include <array>
#include <atomic>
#include <climits>
#include <csignal>
#include <cstdio>
#include <cstdlib>

#include "core/support/directory.h"

namespace headfirst::simulation {
namespace {

constinit std::atomic<bool> has_come = false;
constinit std::atomic<pid_t> deferring_pid = 0;

void OnTermination(int /*signal*/) {
  has_come = true;
  if (deferring_pid == getpid()) return;
  std::signal(SIGTERM, SIG_DFL);  // A forked child is no rank.
  raise(SIGTERM);
}

constinit std::array<char, PATH_MAX> mark_path = {};

void RemoveMark() {
  if (deferring_pid == getpid()) unlink(mark_path.data());
}

bool HasHandler(void (*handler)(int)) {
  struct sigaction action = {};
  return sigaction(SIGTERM, nullptr, &action) == 0 && action.sa_handler == handler;
}

}  // namespace

DeferredTermination::DeferredTermination(const std::string& directory) {
  if (!HasHandler(SIG_DFL)) return;
  deferring_pid = getpid();
  is_installed_ = std::signal(SIGTERM, OnTermination) != SIG_ERR;
  if (directory.empty()) return;
  if (mark_path[0] == 0) std::atexit(RemoveMark);
  std::snprintf(mark_path.data(), mark_path.size(), "%s",
                EntryPath(directory, kLeaderEntry).c_str());
  mark_ = UniqueFd(open(mark_path.data(), O_RDWR | O_CREAT | O_CLOEXEC, 0600));
  struct flock lock = {.l_type = F_WRLCK, .l_whence = SEEK_SET};
  fcntl(mark_.get(), F_SETLK, &lock);
}

DeferredTermination::~DeferredTermination() {
  if (mark_.valid()) RemoveMark();
  if (HasHandler(OnTermination)) std::signal(SIGTERM, SIG_DFL);
  if (!has_come.exchange(false)) return;
  std::fflush(nullptr);
  raise(SIGTERM);
}

bool DeferredTermination::is_requested() const { return is_installed_ && has_come; }

void DeferredTermination::Request() {
  if (is_installed_) has_come = true;
}

}  // namespace headfirst::simulation
