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
class Janitor {
 public:
  // `sweep` returns whether it has left nothing to do.
  explicit Janitor(std::function<bool()> sweep) : sweep_(std::move(sweep)) {}
  ~Janitor() { Stop(); }

  // Makes it sweep soon, and again until that succeeds. Cheap if it is about to anyway.
  void Summon() {
    if (!summoned_.exchange(true)) Wake();
  }

  // Waits for a sweep that is running, which should watch stopping().
  void Stop();
  bool stopping() const { return stopping_; }

 private:
  void Wake();
  void Run();

  const std::function<bool()> sweep_;
  std::atomic<bool> summoned_ = false;
  std::atomic<bool> stopping_ = false;
  std::mutex mutex_;
  std::condition_variable changed_;
  std::thread thread_;  // Guarded by `mutex_`.
};

}  // namespace headfirst::internal
