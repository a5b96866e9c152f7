// State that the threads of a process share, and that a forked child starts without.
#pragma once

#include <atomic>
#include <memory>

#include "headfirst/internal/fork_generation.h"

namespace headfirst::internal {

// This process's one T, which is never destroyed. A forked child leaves its parent's alone, since
// another thread may have had it locked.
template <typename T>
T& PerProcess() {
  struct Entry {
    const uint64_t generation = ForkGeneration();
    T value;
  };
  static constinit std::atomic<Entry*> current = nullptr;
  Entry* seen = current;
  if (seen != nullptr && seen->generation == ForkGeneration()) return seen->value;
  auto made = std::make_unique<Entry>();
  return (current.compare_exchange_strong(seen, made.get()) ? made.release() : seen)->value;
}

}  // namespace headfirst::internal
