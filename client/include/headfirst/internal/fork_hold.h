// A forked child's hold on chosen blocks, for language bindings. ClientOptions::inherit is the way
// for C++ programs.
#pragma once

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

}  // namespace headfirst::internal
