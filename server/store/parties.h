// What the daemon writes into the block of a barrier or a lock as owners come and go.
// core/support/sync_state.h has the rule of who is a barrier's party.
#pragma once

#include <optional>

#include "core/support/sync_state.h"
#include "server/store/owner.h"

namespace headfirst::server {

enum class Departure {
  kDied,
  kLeft,
  kUndone,  // It never learned that it had joined.
};

sync::Notice NoticeOf(const Owner& owner, Departure why, uint16_t rounds);

// REQUIRES: the block is all zeros. `parties` is 0 for a lock.
void Initialize(const sync::State& state, const Owner& creator, uint32_t parties);

// The index of the owner's seat, which it is given if it has none. Nothing if all are taken.
std::optional<size_t> TakeSeat(const sync::State& state, const Owner& owner);
// For a barrier: drops a break that was put off, if there are enough parties again.
void FillVacancy(const sync::State& barrier);

// Each does no harm if a restart repeats it.
void LeaveBarrier(const sync::State& barrier, const Owner& owner, Departure why);
void LeaveLock(const sync::State& lock, const Owner& owner, Departure why);

}  // namespace headfirst::server
