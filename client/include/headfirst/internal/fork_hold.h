// A forked child's hold on chosen blocks, for language bindings. ClientOptions::inherit is the way
// for C++ programs.
#pragma once

#include <memory>
#include <span>

#include <absl/status/status.h>

#include "headfirst/internal/grant.h"

namespace headfirst::internal {

// The child of this thread's next fork() will keep these blocks intact, from now until it execs,
// dies or has dropped every handle and client that it inherited. Blocks that have gone are passed
// over. REQUIRES: that fork, or CancelHoldForNextFork, comes soon.
absl::Status HoldForNextFork(std::span<const Grant* const> blocks);
// Does nothing after the fork.
void CancelHoldForNextFork();

// Something whose block every forked child holds for a time, whatever the client's options.
class HeldAtFork {
 public:
  virtual ~HeldAtFork() = default;
  // Null if no child needs it now.
  virtual const Grant* WantedByChild() const = 0;
  // Called in the parent, before the fork.
  virtual void OnChildAttached(uint64_t owner_id) = 0;
};
void HoldAtEveryFork(std::weak_ptr<HeldAtFork> held);

}  // namespace headfirst::internal
