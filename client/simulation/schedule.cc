#include "client/simulation/schedule.h"

#include <ctime>

#include "client/simulation/memory_copies.h"

namespace headfirst::simulation {
namespace {

constexpr int64_t kSecond = 1'000'000'000;

}  // namespace

Schedule::Schedule(const Settings& settings, State& state, uint64_t every, uint64_t start,
                   std::optional<uint64_t> total)
    : settings_(settings),
      state_(state),
      every_(every),
      start_(start),
      total_(settings.check_steps ? settings.check_steps : total) {}

bool Schedule::IsDue(uint64_t step) const {
  if (IsLast(step) || state_.due[step % 2] == step) return true;
  if (settings_.check_pass != 0)
    return settings_.check_pass == 1 && step == 1 && total_.value_or(6) < 6;
  return every_ != 0 ? step % every_ == 0 : step == start_ + 1;
}

void Schedule::Plan(uint64_t step) {
  const int64_t now = CoarseNanoseconds();
  if (now != planned_at_) MeasureRate(step, now);
  if (IsDue(step)) checkpoint_at_ = now;
  const bool due = settings_.check_pass == 0 ? every_ == 0 && IsWorthItsCost(now)
                                             : SuitsRestartCheck(step + 1, now);
  if (due) state_.due[(step + 1) % 2] = step + 1;
  planned_at_ = now;
}

// It takes the next step to last as long as this one.
bool Schedule::IsWorthItsCost(int64_t now) const {
  return (now - checkpoint_at_) + (now - planned_at_) >= interval_ &&
         FreeSlot(state_) != kSpareSlot;
}

// The check's first pass takes one checkpoint, and ends some steps later. The checkpoint comes
// after an odd step that is no multiple of 5, so that what a program swaps or counts is off its
// start.
bool Schedule::SuitsRestartCheck(uint64_t step, int64_t now) const {
  constexpr uint64_t kStepsBefore = 37;
  constexpr uint64_t kStepsAfter = 100;
  if (settings_.check_pass != 1 || IsDue(step - 1)) return false;
  const bool is_slow = now - checkpoint_at_ > 2 * kSecond;
  if (checkpoint_step_ != 0) return is_slow || step >= checkpoint_step_ + kStepsAfter;
  return step % 2 == 1 && step % 5 != 0 &&
         (is_slow || step >= kStepsBefore || step + 1 >= total_.value_or(UINT64_MAX) / 2);
}

void Schedule::NoteCheckpoint(uint64_t step, absl::Duration pause, bool on_disk) {
  absl::Duration interval = kWorkPerPause * pause;
  // With no copy in memory, nothing else will be saved when the job ends.
  if (on_disk) interval = std::min(interval, settings_.disk_period);
  const absl::Duration left = settings_.save_by - absl::FromTimeT(std::time(nullptr));
  if (left > absl::ZeroDuration()) interval = std::min(interval, left);
  interval_ = absl::ToInt64Nanoseconds(interval);
  checkpoint_at_ = planned_at_ = CoarseNanoseconds();
  checkpoint_step_ = step;
}

void Schedule::MeasureRate(uint64_t step, int64_t now) {
  state_.step_ended_at.store(now, std::memory_order_relaxed);
  if (now - rate_since_ < (rate_since_step_ == start_ ? kSecond / 20 : kSecond / 2)) return;
  const auto steps = static_cast<double>(step - std::exchange(rate_since_step_, step));
  const auto time = static_cast<double>(now - std::exchange(rate_since_, now));
  state_.steps_per_second.store(steps * kSecond / time, std::memory_order_relaxed);
}

}  // namespace headfirst::simulation
