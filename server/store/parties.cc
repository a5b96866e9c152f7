#include "server/store/parties.h"

namespace headfirst::server {
namespace {

using sync::BarrierWord;

// Honest parties cannot make a swap fail for long. One that scribbles must not hold the daemon.
constexpr int kMostSwaps = 100'000;

sync::Notice NoticeOf(const Owner& owner, Departure why, uint16_t rounds) {
  sync::Notice notice = {owner.id, owner.pid, rounds, why == Departure::kDied};
  owner.label.copy(notice.label.data(), notice.label.size());
  return notice;
}

// Whether the others would wait for one that is leaving its seat in good order.
bool IsMissed(const sync::State& barrier, const Owner& owner, bool has_waited) {
  const BarrierWord word = barrier.barrier();
  const size_t parties = barrier.CountParties(/*leaving=*/owner.id);
  if (parties >= word.parties) return false;
  if (has_waited) return true;
  // Before the first round, only the maker may be there for the sake of others who have yet to
  // come.
  return word.rounds == 0 &&
         (owner.id != barrier.header().creator_id || parties + 1 == word.parties);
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

void Initialize(const sync::State& state, const Owner& creator, uint32_t parties) {
  state.header().creator_id = creator.id;
  state.word() = std::bit_cast<uint64_t>(BarrierWord{.parties = parties & 0x7FFF});
}

std::optional<size_t> TakeSeat(const sync::State& state, const Owner& owner) {
  sync::Seat* seat = state.SeatOf(owner.id);
  if (seat == nullptr) {
    if ((seat = state.SeatOf(0)) == nullptr) return std::nullopt;
    seat->pid = owner.pid;
    seat->has_waited = seat->waiting = 0;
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
  // The seat goes last, so that a daemon that is killed here does this again.
  const bool told = barrier.notice(barrier.barrier().breaks - 1u).owner_id == owner.id &&
                    barrier.notice(barrier.barrier().breaks - 1u).died;
  if (why == Departure::kDied && !told) Break(barrier, owner, why, /*at_once=*/true);
  if (why == Departure::kLeft && IsMissed(barrier, owner, seat->has_waited)) {
    Break(barrier, owner, why, /*at_once=*/false);
  }
  seat->owner_id = 0;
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
