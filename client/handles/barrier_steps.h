// The steps of a wait at a barrier. None of them waits or needs a session, so a test can take them
// in any order on a plain buffer. core/support/sync_state.h has the rule that they follow.
//
// A thread calls Arrive. If that leaves it waiting, it later calls Withdraw to give up, or
// OutcomeOf once the round is over. `arrival` is the word that its arrival replaced, and
// `breaks_seen` is the number of the first break that it has neither been told of nor skipped.
#pragma once

#include <optional>

#include "core/support/sync_state.h"

namespace headfirst::internal {

struct WaitOutcome {
  enum Kind : uint16_t { kWaiting, kPassed, kBroken, kAborted };

  Kind kind;
  uint16_t break_number = 0;  // For kBroken: the Notice that says why.
};

// Counts the thread in the present round, and sets `arrival`. If the barrier is aborted, or has
// lost a party that the thread has yet to be told of, it says so instead.
WaitOutcome Arrive(const sync::State& barrier, sync::Seat& seat, uint16_t& breaks_seen,
                   sync::BarrierWord& arrival);

// Takes an arrival back, and gives the word that still had it. Nothing if its round is over.
std::optional<sync::BarrierWord> Withdraw(const sync::State& barrier, sync::BarrierWord arrival);

// False if the round was completed, even if a later one was broken. REQUIRES: the round is over.
bool WasBroken(const sync::State& barrier, sync::BarrierWord arrival);

// kPassed or kBroken. REQUIRES: the round is over.
WaitOutcome OutcomeOf(const sync::State& barrier, sync::BarrierWord arrival, uint16_t& breaks_seen);

}  // namespace headfirst::internal
