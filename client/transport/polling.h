// The two stages of every wait before it sleeps: it spins, and then it yields.
#pragma once

#include <sched.h>

#include <algorithm>
#include <atomic>
#include <utility>

#include "client/transport/deadline.h"
#include "core/support/spin.h"
#include "core/support/yielder.h"

namespace headfirst::internal {

// Whether another process ran when this thread last yielded. Spinning would hold that one up.
inline constinit thread_local bool core_is_shared = false;
inline constinit thread_local Yielder yielder;

// With more parties than cores, the one that a spinner waits for is likely to need its core.
inline bool MaySpin(uint32_t parties) {
  static constinit std::atomic<uint32_t> cores = 0;
  if (cpu_set_t set; cores == 0)
    cores = sched_getaffinity(0, sizeof set, &set) == 0 ? CPU_COUNT(&set) : 1;
  return parties <= cores;
}

// Keeps the core for a few microseconds. True as soon as `ready` is.
template <typename Ready>
bool SpinUntil(Ready ready, size_t looks = kPausesBeforeYield) {
  for (; looks > 0; --looks, Pause()) {
    if (ready()) return true;
  }
  return false;
}

enum class WaitingFor {
  kPeer,    // It gives up yielding beside a process that computes, where sleeping is faster.
  kDaemon,  // It never does: waking each of many clients would slow the daemon several times over.
};

// Lets others have the core between its looks, for the deadline's `poll` time. True as soon as
// `ready` is.
template <typename Ready>
bool YieldUntil(WaitingFor whom, const Deadline& deadline, Ready ready) {
  constexpr std::chrono::nanoseconds kLongestEmptyYield(1500);
  if (ready()) return true;
  Clock::time_point now = Clock::now();
  for (const auto end = std::min(deadline.at, now + deadline.poll);
       now < end && (whom == WaitingFor::kDaemon || yielder.IsWorthwhile(now));) {
    const Clock::time_point before = std::exchange(now, yielder.Yield(now));
    core_is_shared = now - before > kLongestEmptyYield;
    if (ready()) return true;
  }
  return false;
}

}  // namespace headfirst::internal
