// A thread for what no caller waits for. It starts when it is first needed, and sleeps when it is
// not.
#pragma once

#include <atomic>
#include <condition_variable>
#include <functional>
#include <mutex>
#include <thread>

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

  // Waits for a flush that is running, which should watch stopping().
  void Stop();
  bool stopping() const { return stopping_; }

 private:
  void Wake();
  void Run();

  const std::function<bool()> flush_;
  std::atomic<bool> scheduled_ = false;
  std::atomic<bool> stopping_ = false;
  std::mutex mutex_;
  std::condition_variable changed_;
  std::thread thread_;  // Guarded by `mutex_`.
};

}  // namespace headfirst::internal
