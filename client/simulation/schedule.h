// Decides which steps end with a checkpoint.
//
// All ranks must decide alike, and know it before the step ends. So whatever depends on the clock
// is rank 0's to decide, a step ahead, and the meeting at the end of a step publishes it.
#pragma once

#include <optional>

#include "client/simulation/settings.h"
#include "core/support/simulation_state.h"

namespace headfirst::simulation {

// So that checkpoints cost 2% of the time.
inline constexpr int kWorkPerPause = 49;

class Schedule {
 public:
  // The loop has `total` steps, if that is known, and goes on after step `start`.
  Schedule(const Settings& settings, State& state, uint64_t every, uint64_t start,
           std::optional<uint64_t> total);

  // For any rank, once the step before has ended.
  bool IsDue(uint64_t step) const;
  bool IsLast(uint64_t step) const { return step == total_; }

  // For a host's first rank: before the meeting that ends `step`, and after its checkpoint.
  void Plan(uint64_t step);
  void NoteCheckpoint(uint64_t step, absl::Duration pause, bool on_disk);

 private:
  bool IsWorthItsCost(int64_t now) const;
  bool SuitsRestartCheck(uint64_t step, int64_t now) const;
  void MeasureRate(uint64_t step, int64_t now);

  const Settings& settings_;
  State& state_;
  const uint64_t every_;
  const uint64_t start_;
  const std::optional<uint64_t> total_;
  // Times are by CoarseNanoseconds.
  int64_t planned_at_ = CoarseNanoseconds();
  int64_t checkpoint_at_ = planned_at_;
  int64_t interval_ = INT64_MAX;
  uint64_t checkpoint_step_ = 0;
  int64_t rate_since_ = planned_at_;
  uint64_t rate_since_step_ = start_;
};

}  // namespace headfirst::simulation
