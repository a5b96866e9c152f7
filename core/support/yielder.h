// Whether a thread that polls should give up its core by yielding, or by sleeping.
#pragma once

#include <sys/resource.h>

#include <algorithm>
#include <chrono>
#include <thread>
#include <utility>

namespace headfirst {

// Beside a process that only computes, a yield loses the core for a whole time slice, where a
// sleeper would be woken at once. So when that keeps happening, the thread sleeps instead for a
// while.
class Yielder {
 public:
  using Clock = std::chrono::steady_clock;

  bool IsWorthwhile(Clock::time_point now) const { return now >= avoid_until_; }

  // Takes the time, and returns the time afterwards.
  Clock::time_point Yield(Clock::time_point before) {
    const long switches = suspicion_ != 0 ? CountSwitches() : 0;
    std::this_thread::yield();
    const Clock::time_point now = Clock::now();
    if (now - before < kShortestSlice) {
      suspicion_ = std::max(suspicion_ - 1, 0);
    } else if (std::exchange(suspicion_, kYieldsRemembered) != 0 && CountSwitches() != switches) {
      avoid_until_ = now + kAvoidFor;
    }
    return now;
  }

 private:
  static constexpr std::chrono::microseconds kShortestSlice{700};
  static constexpr std::chrono::milliseconds kAvoidFor{100};
  static constexpr int kYieldsRemembered = 8;  // It takes two long ones among so many.

  // A virtual machine's host can make a yield long too. Sleeping would then cost even more.
  static long CountSwitches() {
    rusage usage = {};
    getrusage(RUSAGE_THREAD, &usage);
    return usage.ru_nivcsw;
  }

  int suspicion_ = 0;
  Clock::time_point avoid_until_ = {};
};

}  // namespace headfirst
