#include "client/process/fork.h"

#include <pthread.h>
#include <unistd.h>

#include <atomic>
#include <cerrno>
#include <mutex>
#include <set>
#include <utility>

namespace headfirst::internal {
namespace {

constinit std::mutex mutex;
// Guarded by `mutex`. Never destroyed, because a static Client may outlive it otherwise.
constinit std::set<int>* descriptors = nullptr;

void InChild() {
  ++fork_generation;
  if (descriptors != nullptr) {
    for (const int fd : *descriptors) close(fd);
    descriptors->clear();
  }
  mutex.unlock();
}

// At load time, since a fork in the middle of a lazy set-up would leave the child waiting for it.
[[gnu::constructor(101)]] void InstallHandlers() {
  pthread_atfork([] { mutex.lock(); }, [] { mutex.unlock(); }, InChild);
}

}  // namespace

constinit std::atomic<uint64_t> fork_generation = 0;

PrivateFd::PrivateFd(absl::FunctionRef<int()> open) : generation_(ForkGeneration()) {
  const std::lock_guard lock(mutex);
  if (descriptors == nullptr) descriptors = new std::set<int>;
  fd_ = open();
  if (valid()) descriptors->insert(fd_);
}

PrivateFd::PrivateFd(PrivateFd&& other) noexcept
    : fd_(std::exchange(other.fd_, -1)), generation_(other.generation_) {}

PrivateFd& PrivateFd::operator=(PrivateFd other) noexcept {
  std::swap(fd_, other.fd_);
  std::swap(generation_, other.generation_);
  return *this;
}

PrivateFd::~PrivateFd() {
  if (!valid() || generation_ != ForkGeneration()) return;
  const std::lock_guard lock(mutex);
  descriptors->erase(fd_);
  close(fd_);
}

}  // namespace headfirst::internal
