// The standard library's mutex, annotated so that Clang can check who holds it. scripts/lint runs
// that check. absl::Mutex has the annotations too, but cannot be held across fork().
//
// Mark data with ABSL_GUARDED_BY and functions with ABSL_EXCLUSIVE_LOCKS_REQUIRED. Clang takes a
// lambda for a function of its own, so one that runs under a lock begins with AssertHeld().
#pragma once

#include <mutex>

#include <absl/base/thread_annotations.h>

namespace headfirst {

class ABSL_LOCKABLE Mutex {
 public:
  void lock() ABSL_EXCLUSIVE_LOCK_FUNCTION() { native_.lock(); }
  void unlock() ABSL_UNLOCK_FUNCTION() { native_.unlock(); }
  bool try_lock() ABSL_EXCLUSIVE_TRYLOCK_FUNCTION(true) { return native_.try_lock(); }

  // Tells Clang what it cannot see. Nothing is checked when the program runs.
  void AssertHeld() const ABSL_ASSERT_EXCLUSIVE_LOCK() {}

 private:
  friend class MutexLock;

  std::mutex native_;
};

// As std::unique_lock. Clang cannot follow a lock that may have failed, so call try_lock on the
// mutex itself, and then adopt it.
class ABSL_SCOPED_LOCKABLE MutexLock {
 public:
  explicit MutexLock(Mutex& mutex) ABSL_EXCLUSIVE_LOCK_FUNCTION(mutex) : lock_(mutex.native_) {}
  MutexLock(Mutex& mutex, std::adopt_lock_t) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex)
      : lock_(mutex.native_, std::adopt_lock) {}
  ~MutexLock() ABSL_UNLOCK_FUNCTION() {}

  void lock() ABSL_EXCLUSIVE_LOCK_FUNCTION() { lock_.lock(); }
  void unlock() ABSL_UNLOCK_FUNCTION() { lock_.unlock(); }

  // For a std::condition_variable to wait with.
  std::unique_lock<std::mutex>& native() { return lock_; }

 private:
  std::unique_lock<std::mutex> lock_;
};

}  // namespace headfirst
