#include "client/handles/threads.h"

#include <pthread.h>

#include <map>
#include <memory>

#include "core/support/mutex.h"
#include "headfirst/internal/fork_generation.h"

namespace headfirst::internal {
namespace {

struct OpenLocks {
  const uint64_t generation = ForkGeneration();
  Mutex mutex;
  // With the notice that the end of a holder would leave.
  std::map<const sync::State*, sync::Notice> notices ABSL_GUARDED_BY(mutex);
};

// A forked child makes its own, since it may have inherited the mutex locked.
OpenLocks& LocksOfThisProcess() {
  static constinit std::atomic<OpenLocks*> current = nullptr;
  OpenLocks* locks = current;
  if (locks != nullptr && locks->generation == ForkGeneration()) return *locks;
  auto made = std::make_unique<OpenLocks>();
  return current.compare_exchange_strong(locks, made.get()) ? *made.release() : *locks;
}

void MarkHeldLocks(void*) {
  OpenLocks& locks = LocksOfThisProcess();
  const MutexLock guard(locks.mutex);
  for (const auto& [lock, notice] : locks.notices) {
    if ((lock->word() & ~sync::kLockSleepers) != notice.owner_id << sync::kLockHolderShift ||
        lock->header().holder_thread != HolderThread(notice.owner_id))
      continue;
    lock->notice(0) = notice;
    lock->word() |= sync::kLockHolderGone;
    lock->WakeAll();
  }
}

// A key's destructor runs after those of thread_local objects, which may yet release a lock.
pthread_key_t thread_end;
bool has_key = false;

[[gnu::constructor(101)]] void CreateKey() {
  has_key = pthread_key_create(&thread_end, MarkHeldLocks) == 0;
}

// The library may be unloaded while threads go on.
[[gnu::destructor]] void DeleteKey() {
  if (has_key) pthread_key_delete(thread_end);
}

}  // namespace

uint64_t NewThreadNumber() {
  static constinit std::atomic<uint64_t> threads = 0;
  if (has_key) pthread_setspecific(thread_end, &threads);  // Any value but null will do.
  return ++threads;
}

void WatchThreads(const sync::State& lock, const Owner& owner) {
  sync::Notice notice = {
      .owner_id = owner.id, .pid = owner.pid, .cause = sync::Notice::kThreadEnded};
  owner.label.copy(notice.label.data(), notice.label.size());
  OpenLocks& locks = LocksOfThisProcess();
  const MutexLock guard(locks.mutex);
  locks.notices[&lock] = notice;
}

void StopWatchingThreads(const sync::State& lock) {
  OpenLocks& locks = LocksOfThisProcess();
  const MutexLock guard(locks.mutex);
  locks.notices.erase(&lock);
}

}  // namespace headfirst::internal
