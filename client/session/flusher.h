// The thread that sends deferred frees when no call does. It starts when it is needed, and ends
// when it has been idle for a while, so that it never keeps a process alive.
#pragma once

#include <atomic>
#include <functional>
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

  // Waits for a flush that is running, which should watch ShouldGiveUp().
  void Stop();
  // True after Stop, and once the program's own threads have all ended.
  bool ShouldGiveUp() const;

  // Ends the thread of every flusher in this process, each after one more flush, so that a fork
  // finds none. It waits at most a second for that. No thread starts until each PauseAll has had
  // its ResumeAll. A forked child begins without a pause.
  static void PauseAll();
  static void ResumeAll();

 private:
  void Wake();
  // REQUIRES: the mutex that all flushers share.
  void Start();
  void Run();

  const std::function<bool()> flush_;
  std::atomic<bool> scheduled_ = false;
  std::atomic<bool> stopping_ = false;
  // These two are guarded by that mutex.
  std::thread thread_;
  bool running_ = false;
};

}  // namespace headfirst::internal
