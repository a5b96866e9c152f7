// The block in which a simulation's ranks keep their progress. The daemon only reads it, to show
// it.
#pragma once

#include <array>
#include <atomic>
#include <cstdint>
#include <ctime>

namespace headfirst::simulation {

inline constexpr const char* kStateName = "headfirst.simulation";

// The numbers are those of SimulationInfo.Phase in the API.
enum class Phase : uint32_t { kStarting, kStepping, kWaitingForDisk, kFinished, kRefused };

// Names a checkpoint in memory, in one word. All zeros is none.
struct Commit {
  uint64_t slot : 2;
  uint64_t step : 62;
};

// Rank 0 writes it, unless a comment says otherwise. It starts as zeros, and outlasts an attempt.
struct State {
  // These change at every step, and no other rank reads them, so they are relaxed.
  alignas(64) std::atomic<uint64_t> step;  // How many are finished.
  std::atomic<int64_t> step_ended_at;      // By CoarseNanoseconds.
  std::atomic<double> steps_per_second;

  alignas(64) std::atomic<uint32_t> attempt;  // That `step` and `phase` belong to.
  std::atomic<Phase> phase;
  // The step whose end will take a checkpoint, at the index of that step's parity.
  std::array<std::atomic<uint64_t>, 2> due;
  std::atomic<Commit> newest;
  // The slot that the writer reads, plus 1. The writer sets it.
  std::atomic<uint32_t> pinned;
  // The newest checkpoint on disk, or 0. Whoever finishes one sets it.
  std::atomic<uint64_t> saved_step;
};

// Good to a few milliseconds, and several times as fast as the exact clock.
inline int64_t CoarseNanoseconds() {
  timespec now = {};
  clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
  return now.tv_sec * 1'000'000'000 + now.tv_nsec;
}

}  // namespace headfirst::simulation
