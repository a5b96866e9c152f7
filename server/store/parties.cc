#include "server/store/parties.h"

namespace headfirst::server {
namespace {

using sync::BarrierWord;

// A client that keeps overwriting the word must not hold the daemon in a loop of swaps.
constexpr int kMostSwaps = 100'000;

// In Header::departures, above the count: one of the parties that went had waited.
constexpr uint16_t kOneHadWaited = 0x8000;

// Rule 4: whether the round cannot do without a party that closes the barrier.
bool IsNeeded(const sync::State& barrier, const sync::Seat& seat) {
  const BarrierWord word = barrier.barrier();
  if (barrier.IsIdleCreator(seat) ||
      barrier.CountParties(/*leaving=*/seat.owner_id) >= word.parties)
    return false;
  // If owners wait with several threads each, there are always fewer owners than `parties`. So an
  // owner that has never waited is needed only in a round where it may have come as a replacement.
  return seat.has_waited() || word.rounds == barrier.header().last_loss_round;
}

// Rule 6: whether the barrier has had a full set of parties, counting the last, which now goes.
bool HasHadAllParties(const sync::Header& header, BarrierWord word) {
  return word.rounds != header.first_round ||
         header.departures % kOneHadWaited + 1u >= word.parties;
}

// A daemon may have been killed after it broke the round, and before it emptied the seat.
// The next daemon may declare other deaths first, so every Notice that is kept is searched.
bool HasToldOfDeath(const sync::State& barrier, const Owner& owner) {
  const uint16_t breaks = barrier.barrier().breaks;
  for (size_t age = 1; age < sync::State::kBarrierNotices; ++age) {
    const sync::Notice& notice = barrier.notice(breaks - age);
    if (notice.owner_id == owner.id && notice.cause == sync::Notice::kDied) return true;
  }
  return false;
}

// With `at_once` false and nobody waiting, the break is left for the next arrival to make.
void Break(const sync::State& barrier, const Owner& owner, Departure why, bool at_once) {
  BarrierWord word = barrier.barrier();
  for (int i = 0; i < kMostSwaps; ++i) {
    if (word.vacant && !at_once) return;
    if (word.vacant) {  // The break that was put off comes first, since its Notice is in the slot.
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
  // One swap is enough: whoever else changes a vacant word decides about the vacancy too.
  if (word.vacant && barrier.CountParties() >= word.parties) barrier.Swap(word, filled);
}

void LeaveBarrier(const sync::State& barrier, const Owner& owner, Departure why) {
  sync::Seat* seat = barrier.SeatOf(owner.id);
  if (seat == nullptr) return;  // It had only inherited the block.
  sync::Header& header = barrier.header();
  BarrierWord word = barrier.barrier();  // Read first, so that any later arrival fails the swap.
  const bool died = why == Departure::kDied;
  // Rule 3. A slow thread may have written an old round into the seat while another thread waits.
  const bool party =
      why != Departure::kUndone && (barrier.IsParty(*seat) || (died && seat->waiting != 0));
  const bool last = party && barrier.CountParties(/*leaving=*/owner.id) == 0;
  // Rule 6. Completing an empty round starts over, since a Notice counts only in its own round.
  bool starts_over = last && HasHadAllParties(header, word) && barrier.Swap(word, word.Completed());
  if (party && !starts_over) {
    // If too few parties came and gave up, owners that open it later must not be told. The creator
    // must be, since they may have waited for it. A break that is made at once does both.
    if (seat->has_waited()) header.departures |= kOneHadWaited;
    starts_over = last && (header.departures & kOneHadWaited) != 0;
    if (died ? !HasToldOfDeath(barrier, owner) : IsNeeded(barrier, *seat))
      Break(barrier, owner, why, /*at_once=*/died || starts_over);
    if (died || seat->has_waited()) header.last_loss_round = barrier.barrier().rounds;
    if (!barrier.IsIdleCreator(*seat)) ++header.departures;
  }
  // The seat is emptied only now, so that the next daemon repeats the above if this one is killed.
  seat->owner_id = 0;
  if (starts_over) {
    header.first_round = header.last_loss_round = barrier.barrier().rounds;
    header.departures = 0;
  }
  barrier.WakeAll();  // The owner may have died between ending a round and waking the others.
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
