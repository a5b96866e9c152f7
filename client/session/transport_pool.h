// One owner's transports. A call borrows one, and keeps no other call waiting for long.
//
// Calls take turns on the main transport, so most programs never open a second. A call gets a spare
// if it means to wait, or if the call that has the main one is held up: by the daemon, or by a
// signal's handler that calls the library.
#pragma once

#include <atomic>
#include <functional>
#include <memory>
#include <mutex>
#include <vector>

#include <absl/status/statusor.h>

#include "client/session/deferred_queue.h"
#include "client/transport/transport.h"
#include "core/support/mutex.h"

namespace headfirst::internal {

// It is recursive because a signal's handler may run in the middle of a call.
using CallLock = std::unique_lock<std::recursive_timed_mutex>;
// Gives up after 20 ms.
bool TryLockBriefly(CallLock& lock);

// Thread-safe.
class TransportPool {
 public:
  using Connect = std::function<absl::StatusOr<std::unique_ptr<Transport>>(const Deadline&)>;
  using Use = absl::FunctionRef<absl::Status(Transport&)>;

  TransportPool(DeferredQueue& deferred, Connect connect)
      : deferred_(deferred), connect_(std::move(connect)) {}

  // REQUIRES: no other thread knows of the pool yet.
  void SetMain(std::unique_ptr<Transport> transport) { main_.transport = std::move(transport); }

  // Has `use` make one call, behind all that is deferred. It is not run if no connection is made.
  absl::Status Lend(const Deadline& deadline, Use use);
  // The same on a spare, for a call that waits. Nothing is posted ahead of it.
  absl::Status LendForWait(const Deadline& deadline, Use use);

  // Posts what is deferred, if that takes no waiting.
  void PostIfIdle();
  bool busy() const { return lent_; }

 private:
  struct Slot {
    std::unique_ptr<Transport> transport;  // Null until it is needed, and once it has broken.
    uint64_t carried = 0;                  // As in DeferredQueue.
  };

  absl::Status LendSpare(const Deadline& deadline, Use use, bool post);
  absl::Status LendSlot(Slot& slot, const Deadline& deadline, Use use, bool post);

  DeferredQueue& deferred_;
  const Connect connect_;

  // Guards `main_`, and the changes of the next two.
  std::recursive_timed_mutex main_mutex_;
  Slot main_;
  std::atomic<bool> lent_ = false;
  std::atomic<uint64_t> calls_ = 1;    // Counts those on the main transport.
  std::atomic<uint64_t> held_up_ = 0;  // That count when a call was last found to be held up.

  Mutex spare_mutex_;
  std::vector<Slot> spares_ ABSL_GUARDED_BY(spare_mutex_);
};

}  // namespace headfirst::internal
