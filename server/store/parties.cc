#include "server/store/parties.h"

namespace headfirst::server {
namespace {

using sync::BarrierWord;

// Honest parties cannot make a swap fail for long. One that scribbles must not hold the daemon.
constexpr int kMostSwaps = 100'000;

// In Header::departures, above the count: one of those who went had waited.
constexpr uint16_t kOneHadWaited = 0x8000;

// Whether the others would wait for a party that is leaving its seat in good order.
bool IsNeeded(const sync::State& barrier, const sync::Seat& seat) {
  const BarrierWord word = barrier.barrier();
  if (barrier.IsIdleCreator(seat) ||
      barrier.CountParties(/*leaving=*/seat.owner_id) >= word.parties)
    return false;
  // Where threads make up the number, owners are always too few. So one that has never waited
  // counts only while there is a place that it may have come to fill.
  return seat.has_waited() || word.rounds == barrier.header().last_loss_round;
}

// Whether a whole crew has been here, now that its last party leaves.
bool HasHadAllParties(const sync::Header& header, BarrierWord word) {
  return word.rounds != header.first_round ||
         header.departures % kOneHadWaited + 1u >= word.parties;
}

bool HasToldOfDeath(const sync::State& barrier, const Owner& owner) {
  const sync::Notice& last = barrier.notice(barrier.barrier().breaks - 1u);
  return last.owner_id == owner.id && last.cause == sync::Notice::kDied;
}

// With `at_once` false and nobody waiting, the break is left for the next arrival to make.
void Break(const sync::State& barrier, const Owner& owner, Departure why, bool at_once) {
  BarrierWord word = barrier.barrier();
  for (int i = 0; i < kMostSwaps; ++i) {
    if (word.vacant && !at_once) return;
    if (word.vacant) {  // Its notice has the place that this one needs.
      if (barrier.Swap(word, word.Broken())) word = word.Broken();
      continue;
    }
    barrier.notice(word.breaks) = NoticeOf(owner, why, word.rounds);
    BarrierWord next = word;
    next.vacant = 1;
    if (barrier.Swap(word, at_once || word.arrived != 0 ? word.Broken() : next)) return;
  }
}

}  // namespace

sync::Notice NoticeOf(const Owner& owner, Departure why, uint16_t rounds) {
  sync::Notice notice = {owner.id, owner.pid, rounds,
                         why == Departure::kDied ? sync::Notice::kDied : sync::Notice::kLeft};
  owner.label.copy(notice.label.data(), notice.label.size());
  return notice;
}

void Initialize(const sync::State& state, const Owner& creator, uint32_t parties) {
  state.header().creator_id = creator.id;
  state.word() = std::bit_cast<uint64_t>(BarrierWord{.parties = parties & 0x7FFF});
}

std::optional<size_t> TakeSeat(const sync::State& state, const Owner& owner) {
  sync::Seat* seat = state.SeatOf(owner.id);
  if (seat == nullptr) {
    if ((seat = state.EmptySeat()) == nullptr) return std::nullopt;
    seat->pid = owner.pid;
    seat->attendance = seat->waiting = 0;
    seat->owner_id = owner.id;
  }
  return seat - state.seats().data();
}

void FillVacancy(const sync::State& barrier) {
  BarrierWord word = barrier.barrier();
  BarrierWord filled = word;
  filled.vacant = 0;
  // While it is vacant, the word changes only by ceasing to be.
  if (word.vacant && barrier.CountParties() >= word.parties) barrier.Swap(word, filled);
}

void LeaveBarrier(const sync::State& barrier, const Owner& owner, Departure why) {
  sync::Seat* seat = barrier.SeatOf(owner.id);
  if (seat == nullptr) return;  // It had only inherited the block.
  sync::Header& header = barrier.header();
  BarrierWord word = barrier.barrier();  // Read first, so that a party that comes fails the swap.
  const bool party = why != Departure::kUndone && barrier.IsParty(*seat);
  const bool last = party && barrier.CountParties(/*leaving=*/owner.id) == 0;
  // Skipping a round makes it as new, since that outdates every notice.
  bool starts_over = last && HasHadAllParties(header, word) && barrier.Swap(word, word.Completed());
  if (party && !starts_over) {
    // If a crew has given up waiting, a new one must not hear of it. But the maker may be the one
    // that it waited for, and a break that is made at once reaches only those who are here.
    if (seat->has_waited()) header.departures |= kOneHadWaited;
    starts_over = last && (header.departures & kOneHadWaited) != 0;
    const bool died = why == Departure::kDied;
    if (died ? !HasToldOfDeath(barrier, owner) : IsNeeded(barrier, *seat))
      Break(barrier, owner, why, /*at_once=*/died || starts_over);
    if (died || seat->has_waited()) header.last_loss_round = barrier.barrier().rounds;
    if (!barrier.IsIdleCreator(*seat)) ++header.departures;
  }
  // The seat goes only now, so that a daemon that is killed before does all that again.
  seat->owner_id = 0;
  if (starts_over) {
    header.first_round = header.last_loss_round = barrier.barrier().rounds;
    header.departures = 0;
  }
  barrier.WakeAll();  // It may have died between ending a round and waking the others.
}

void LeaveLock(const sync::State& lock, const Owner& owner, Departure why) {
  // Only its holder changes a held lock's holder, so this needs no compare-and-swap.
  if ((lock.word() & ~sync::kLockSleepers) == owner.id << sync::kLockHolderShift) {
    lock.notice(0) = NoticeOf(owner, why, 0);
    lock.word() |= sync::kLockHolderGone;
  }
  if (sync::Seat* seat = lock.SeatOf(owner.id)) seat->owner_id = 0;
  lock.WakeAll();  // It may have died with a wake-up that was meant to be passed on.
}

}  // namespace headfirst::server
