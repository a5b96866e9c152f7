#include "client/session/flusher.h"

#include <csignal>
#include <system_error>

namespace headfirst::internal {

void Flusher::Wake() {
  const std::lock_guard lock(mutex_);
  changed_.notify_one();
  if (thread_.joinable()) return;
  // The program's signals are not for this thread, which inherits the mask.
  sigset_t all;
  sigset_t before;
  sigfillset(&all);
  pthread_sigmask(SIG_SETMASK, &all, &before);
  try {
    thread_ = std::thread([this] { Run(); });
  } catch (const std::system_error&) {
    scheduled_ = false;  // Out of threads. The owner's next call does the work.
  }
  pthread_sigmask(SIG_SETMASK, &before, nullptr);
}

void Flusher::Stop() {
  std::unique_lock lock(mutex_);
  stopping_ = true;
  changed_.notify_one();
  lock.unlock();
  if (thread_.joinable()) thread_.join();
}

void Flusher::Run() {
  constexpr std::chrono::milliseconds kDelay(20);
  std::unique_lock lock(mutex_);
  for (;;) {
    changed_.wait(lock, [this] { return scheduled_ || stopping_; });
    if (changed_.wait_for(lock, kDelay, [this] { return stopping(); })) return;
    scheduled_ = false;
    lock.unlock();
    if (!flush_()) scheduled_ = true;
    lock.lock();
  }
}

}  // namespace headfirst::internal
