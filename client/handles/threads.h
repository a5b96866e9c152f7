// Which thread holds a lock, and what becomes of the lock if that thread ends.
//
// The daemon sees only processes end. So a thread that ends looks through the locks that its
// process has open, and marks those that it holds. Taking a lock costs nothing for that.
#pragma once

#include <cstdint>

#include "core/support/sync_state.h"
#include "headfirst/inspection.h"

namespace headfirst::internal {

// Also arranges for the look at the calling thread's end.
uint64_t NewThreadNumber();

// Never the same for two threads of a process, even one after the other.
inline uint64_t ThreadNumber() {
  static constinit thread_local uint64_t number = 0;
  return number != 0 ? number : number = NewThreadNumber();
}

// This thread's value for Header::holder_thread. It is unlike that of any thread of another owner,
// which may have died and left its own behind.
inline uint64_t HolderThread(uint64_t owner_id) { return owner_id << 32 ^ ThreadNumber(); }

// `lock` must stay where it is between the two. A forked child starts with none.
void WatchThreads(const sync::State& lock, const Owner& owner);
void StopWatchingThreads(const sync::State& lock);

}  // namespace headfirst::internal
