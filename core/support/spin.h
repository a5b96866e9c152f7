// Waiting for another process without sleeping.
#pragma once

#include <algorithm>
#include <chrono>
#include <thread>
#include <utility>

namespace headfirst {

// One turn of a busy wait. It spares the core's other thread, and the cache line that is watched.
inline void Pause() {
#if defined(__x86_64__) || defined(__i386__)
  __builtin_ia32_pause();
#elif defined(__aarch64__)
  asm volatile("isb");
#endif
}

// This many take a few microseconds, which is about what giving up the core and getting it back
// does.
inline constexpr int kPausesBeforeYield = 200;

// Beside a process that only computes, a yield loses the core for a whole time slice, where a
// sleeper would be woken at once. So when that keeps happening, a thread sleeps instead for a
// while.
class Yielder {
 public:
  using Clock = std::chrono::steady_clock;

  bool IsWorthwhile(Clock::time_point now) const { return now >= avoid_until_; }

  // Gives the time afterwards.
  Clock::time_point Yield(Clock::time_point before) {
    std::this_thread::yield();
    const Clock::time_point now = Clock::now();
    if (now - before < kShortestSlice) {
      suspicion_ = std::max(suspicion_ - 1, 0);
    } else if (std::exchange(suspicion_, kYieldsRemembered) != 0) {
      avoid_until_ = now + kAvoidFor;
    }
    return now;
  }

 private:
  static constexpr std::chrono::microseconds kShortestSlice{700};
  static constexpr std::chrono::milliseconds kAvoidFor{100};
  // One long yield may be the host's doing, so it takes two among this many.
  static constexpr int kYieldsRemembered = 8;

  int suspicion_ = 0;
  Clock::time_point avoid_until_ = {};
};

}  // namespace headfirst
