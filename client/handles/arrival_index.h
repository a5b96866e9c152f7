// Gives each thread of a barrier's round an index of its own.
//
// That is its place in the order of arrival, which costs nothing. But when an arrival other than
// the last is taken back, two threads would have the same place. The threads of such a round draw
// their indices from a counter instead. Header::numbering says which of the latest rounds do.
#pragma once

#include "core/support/sync_state.h"

namespace headfirst::internal {

// `arrival` is the word that the thread's arrival replaced.

// To be called before that arrival is taken back. It does no harm if the round ends meanwhile.
void NoteGapInArrivals(const sync::State& barrier, sync::BarrierWord arrival);
// REQUIRES: the round was completed.
uint32_t IndexOfArrival(const sync::State& barrier, sync::BarrierWord arrival);
// Forgets old rounds, before their numbers come round again.
void ExpireGaps(const sync::State& barrier);

}  // namespace headfirst::internal
