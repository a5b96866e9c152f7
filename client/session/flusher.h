// The thread that sends deferred frees when no call does. It starts when it is needed, and ends
// when it has been idle for a while, so that it never keeps a process alive.
#pragma once

#include <atomic>
#include <condition_variable>
#include <functional>
#include <thread>

#include "core/support/mutex.h"

namespace headfirst::internal {

// Thread-safe.
class Flusher {
 public:
  // `flush` returns whether it has left nothing to do.
  explicit Flusher(std::function<bool()> flush) : flush_(std::move(flush)) {}
  ~Flusher() { Stop(); }

  // Makes it flush soon, and again until that succeeds. Cheap if it is about to anyway.
  void Schedule() {
    if (!scheduled_.exchange(true)) Wake();
  }

  // Waits for a flush that is running, which should watch ShouldGiveUp().
  void Stop();
  // True after Stop, and once the program's own threads have all ended.
  bool ShouldGiveUp() const;

 private:
  void Wake();
  void Run();

  const std::function<bool()> flush_;
  std::atomic<bool> scheduled_ = false;
  std::atomic<bool> stopping_ = false;
  Mutex mutex_;
  std::condition_variable changed_;
  std::thread thread_ ABSL_GUARDED_BY(mutex_);
  bool running_ ABSL_GUARDED_BY(mutex_) = false;
};

}  // namespace headfirst::internal
