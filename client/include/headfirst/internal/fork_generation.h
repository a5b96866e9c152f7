#pragma once

#include <atomic>
#include <cstdint>

namespace headfirst::internal {

extern constinit std::atomic<uint64_t> fork_generation;

// Differs between a process and the children that it forks after this call.
inline uint64_t ForkGeneration() { return fork_generation.load(std::memory_order_relaxed); }

}  // namespace headfirst::internal
