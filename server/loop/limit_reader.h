// The thread that reads the memory limit. The kernel can be slow to give a cgroup's files, so the
// thread takes the loop's lock only afterwards, to deliver the reading.
#pragma once

#include <semaphore.h>

#include <functional>
#include <thread>

#include "server/loop/loop.h"
#include "server/system/memory_limit.h"

namespace headfirst::server {

// Make it and destroy it without the lock.
class LimitReader {
 public:
  // `on_reading` runs under the lock, after each reading.
  LimitReader(Loop& loop, MemoryLimit& limit, std::function<void()> on_reading);
  ~LimitReader();

 private:
  void Run();

  Loop& loop_;
  MemoryLimit& limit_;
  const std::function<void()> on_reading_;
  sem_t wanted_;
  bool stopping_ ABSL_GUARDED_BY(loop_lock) = false;
  std::thread thread_;
};

}  // namespace headfirst::server
