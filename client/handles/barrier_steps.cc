#include "client/handles/barrier_steps.h"

#include "client/handles/arrival_index.h"

namespace headfirst::internal {
namespace {

using sync::BarrierWord;

// Advances `seen` past the oldest loss of a party in the present round, and gives its number.
// Aborts, resets and the losses of earlier rounds are skipped.
std::optional<uint16_t> NextLoss(const sync::State& barrier, uint16_t& seen, BarrierWord now) {
  constexpr uint16_t kKept = sync::State::kBarrierNotices - 1;
  if (static_cast<uint16_t>(now.breaks - seen) > kKept) seen = now.breaks - kKept;
  while (seen != now.breaks) {
    const uint16_t number = seen++;
    const sync::Notice& notice = barrier.notice(number);
    if (notice.owner_id != 0 && notice.rounds == now.rounds) return number;
  }
  return std::nullopt;
}

}  // namespace

WaitOutcome Arrive(const sync::State& barrier, sync::Seat& seat, uint16_t& breaks_seen,
                   BarrierWord& arrival) {
  BarrierWord word = barrier.barrier();
  if ((word.rounds + 1) % sync::State::kRoundsPerExpiry == 0) [[unlikely]] {
    barrier.ExpireSeats(word.rounds);
    ExpireGaps(barrier);
  }
  for (;;) {
    seat.NoteArrival(word.rounds);
    if (barrier.header().aborted) return {WaitOutcome::kAborted};
    if (word.breaks != breaks_seen) {
      if (const std::optional<uint16_t> loss = NextLoss(barrier, breaks_seen, word))
        return {WaitOutcome::kBroken, *loss};
    }
    arrival = word;
    BarrierWord next = word;
    if (word.vacant) {  // This owner may itself replace the party that left.
      next.vacant = 0;
      if (barrier.CountParties() < word.parties) next = word.Broken();
      if (barrier.Swap(word, next)) word = next;
    } else if (word.arrived + 1u >= word.parties) {
      if (barrier.Swap(word, word.Completed())) return {WaitOutcome::kPassed};
    } else if (++next.arrived; barrier.Swap(word, next)) {
      return {WaitOutcome::kWaiting};
    }
  }
}

std::optional<BarrierWord> Withdraw(const sync::State& barrier, BarrierWord arrival) {
  for (BarrierWord word = barrier.barrier(); word.epoch() == arrival.epoch();) {
    if (word.arrived != arrival.arrived + 1u) NoteGapInArrivals(barrier, arrival);
    BarrierWord next = word;
    --next.arrived;
    if (barrier.Swap(word, next)) return word;
  }
  return std::nullopt;
}

bool WasBroken(const sync::State& barrier, BarrierWord arrival) {
  const BarrierWord now = barrier.barrier();
  return now.rounds == arrival.rounds ||
         (now.breaks != arrival.breaks && barrier.notice(arrival.breaks).rounds == arrival.rounds);
}

WaitOutcome OutcomeOf(const sync::State& barrier, BarrierWord arrival, uint16_t& breaks_seen) {
  if (!WasBroken(barrier, arrival)) return {WaitOutcome::kPassed};
  // A wait in a signal's handler may have been told of this break already, and of later ones.
  if (breaks_seen == arrival.breaks) ++breaks_seen;
  return {WaitOutcome::kBroken, arrival.breaks};
}

}  // namespace headfirst::internal
