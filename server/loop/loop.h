// The daemon's event loop, and the one lock under which every rule runs.
//
// How it polls decides who gets the cores. While calls come far apart, it polls for only an eighth
// of its time. If the clients on its own core keep getting work done while those on others wait or
// are silent, it moves to another core. Among more than eight busy clients, a yield would put it
// behind all those on its core while the others wait for it. So while any of those calls from
// another core, it neither yields nor moves: it spins for its whole polling time, and then sleeps.
#pragma once

#include <atomic>
#include <chrono>
#include <functional>
#include <memory>
#include <mutex>
#include <vector>

#include <absl/base/thread_annotations.h>
#include <absl/container/flat_hash_map.h>
#include <absl/status/statusor.h>

#include "core/support/handles.h"
#include "core/support/yielder.h"

namespace headfirst::server {

// Stands for the lock of the daemon's one Loop in what Clang checks, as core/support/mutex.h tells.
// The thread that sets the loop up, or takes it down, counts as holding it while no other has it.
struct ABSL_LOCKABLE LoopLock {
  void AssertHeld() const ABSL_ASSERT_EXCLUSIVE_LOCK() {}
};
inline constexpr LoopLock loop_lock;

// Chores and callbacks run on the thread that calls Run, with the lock held. A way in that has a
// thread of its own takes a Lock to reach the rules. So nothing below the loop needs a lock.
class Loop {
 public:
  using Clock = std::chrono::steady_clock;

  // Keeps every other thread out of the rules. Not recursive.
  class ABSL_SCOPED_LOCKABLE Lock {
   public:
    explicit Lock(Loop& loop) ABSL_EXCLUSIVE_LOCK_FUNCTION(loop_lock) : loop_(loop) {
      loop_.Acquire();
    }
    Lock(const Lock&) = delete;
    ~Lock() ABSL_UNLOCK_FUNCTION();

   private:
    Loop& loop_;
  };

  // Work that is found by looking at memory, not through a descriptor.
  class Poller {
   public:
    // What one pass found among the clients on the loop's own core, or among those on the others.
    struct Requests {
      bool any = false;
      bool succeeded = false;  // Its client is getting on with its work.
      bool waiting = false;  // Its client has nothing to do until another brings about the answer.

      // Whether those clients need their core (1), or could spare it (-1).
      int demand() const { return succeeded ? 1 : -int{waiting}; }
    };
    struct Found {
      Requests here;
      Requests elsewhere;
      int active_clients = 0;  // They have called lately, and wait for no answer from another.
    };
    virtual Found Poll(Clock::time_point now) ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock) = 0;
    // Arranges for a descriptor to tell of the next. False if some has come meanwhile.
    virtual bool StopPolling() ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock) = 0;

   protected:
    ~Poller() = default;
  };

  // After the poller's last work, the loop goes on looking for `poll` before it sleeps. It looks
  // only briefly while requests come too far apart for that to pay.
  static absl::StatusOr<std::unique_ptr<Loop>> Create(Clock::duration poll);

  // Runs `chore` whenever `period()` has passed since it last did.
  void Every(std::function<Clock::duration()> period, std::function<void()> chore)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock);
  void Every(Clock::duration period, std::function<void()> chore)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock);

  // Runs `callback` while `fd` is readable, and now and then when it is not. Unwatch before
  // closing.
  void Watch(int fd, std::function<void()> callback) ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock);
  void Unwatch(int fd) ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock);

  void SetPoller(Poller* poller) ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock) { poller_ = poller; }
  // For a callback: has the loop poll, as if the poller had just found work.
  void StayAwake() ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock) { awake_ = true; }

  // Returns after Stop.
  void Run();
  void Stop() ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock);

 private:
  struct Chore {
    std::function<Clock::duration()> period;
    std::function<void()> run;
    Clock::time_point last_run;
  };

  Loop(UniqueFd epoll, UniqueFd wake, Clock::duration poll)
      : epoll_(std::move(epoll)), wake_(std::move(wake)), poll_(poll) {}

  void Acquire() ABSL_EXCLUSIVE_LOCK_FUNCTION(loop_lock);
  void Release() ABSL_UNLOCK_FUNCTION(loop_lock);
  void PollWhileBusy() ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock);
  // Returns when to stop polling.
  Clock::time_point NoteWork(Clock::time_point begun) ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock);
  void RunChores(Clock::time_point now) ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock);
  Clock::time_point NextChore() const ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock);
  // Gives up the lock until a descriptor is readable or `until` has come, then runs the callbacks.
  void Sleep(Clock::time_point until) ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock);
  void Wake() ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock);

  const UniqueFd epoll_;
  const UniqueFd wake_;
  const Clock::duration poll_;
  Poller* poller_ ABSL_GUARDED_BY(loop_lock) = nullptr;
  bool awake_ ABSL_GUARDED_BY(loop_lock) = false;
  Clock::time_point woken_at_ ABSL_GUARDED_BY(loop_lock);  // By a descriptor.
  Clock::time_point last_work_ ABSL_GUARDED_BY(loop_lock);
  Clock::duration allowance_ ABSL_GUARDED_BY(loop_lock) = {};  // Added to `poll_`, after long work.
  Clock::time_point crowded_until_ ABSL_GUARDED_BY(loop_lock);
  int quick_requests_ ABSL_GUARDED_BY(loop_lock) = 0;  // Rises with each that comes within `poll_`.
  Yielder yielder_;                                    // Only the thread that calls Run uses it.
  // Whoever waits for `mutex_` holds `turnstile_`, so a busy thread cannot take the lock twice
  // running.
  std::mutex turnstile_;
  std::mutex mutex_;
  std::atomic<int> contenders_ = 0;  // Threads that wait for the lock.
  std::vector<Chore> chores_ ABSL_GUARDED_BY(loop_lock);
  absl::flat_hash_map<int, std::function<void()>> callbacks_ ABSL_GUARDED_BY(loop_lock);
  // In the past while the loop is awake.
  Clock::time_point asleep_until_ ABSL_GUARDED_BY(loop_lock);
  bool stopping_ ABSL_GUARDED_BY(loop_lock) = false;
};

}  // namespace headfirst::server
