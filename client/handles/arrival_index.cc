#include "client/handles/arrival_index.h"

namespace headfirst::internal {
namespace {

// An entry is a round's number above one of these. All threads of a round must read it alike, so
// drawing is first proposed, and confirmed only if the round is still open after that. A thread
// that finds a mere proposal when the round is over refuses it.
constexpr uint32_t kByArrival = 0;
constexpr uint32_t kProposed = 1;
constexpr uint32_t kByDrawing = 2;  // Plus the number of indices drawn.
constexpr int kRoundShift = 16;

std::atomic<uint32_t>& EntryOf(const sync::State& barrier, uint16_t round) {
  auto& entries = barrier.header().numbering;
  return entries[round % entries.size()];
}

uint32_t Entry(uint16_t round, uint32_t way) { return uint32_t{round} << kRoundShift | way; }

}  // namespace

void NoteGapInArrivals(const sync::State& barrier, sync::BarrierWord arrival) {
  const uint16_t round = arrival.rounds;
  std::atomic<uint32_t>& entry = EntryOf(barrier, round);
  for (uint32_t found = entry;
       found != Entry(round, kByDrawing) && barrier.barrier().rounds == round; found = entry) {
    entry.compare_exchange_strong(
        found, Entry(round, found == Entry(round, kProposed) ? kByDrawing : kProposed));
  }
}

uint32_t IndexOfArrival(const sync::State& barrier, sync::BarrierWord arrival) {
  const uint16_t round = arrival.rounds;
  std::atomic<uint32_t>& entry = EntryOf(barrier, round);
  for (uint32_t found = entry;
       found >> kRoundShift == round && found != Entry(round, kByArrival);) {
    if (found == Entry(round, kProposed)) {
      if (entry.compare_exchange_strong(found, Entry(round, kByArrival))) break;
    } else if (entry.compare_exchange_strong(found, found + 1)) {
      return found - Entry(round, kByDrawing);
    }
  }
  return arrival.arrived;
}

void ExpireGaps(const sync::State& barrier) {
  for (std::atomic<uint32_t>& entry : barrier.header().numbering) {
    uint32_t found = entry;
    const auto age = static_cast<uint16_t>(barrier.barrier().rounds - (found >> kRoundShift));
    if (age >= sync::State::kRoundsPerExpiry) entry.compare_exchange_strong(found, 0);
  }
}

}  // namespace headfirst::internal
