#include "core/support/sync_state.h"

#include <linux/futex.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>

namespace headfirst::sync {
namespace {

// A party's last round is the present one or the next.
bool IsExpired(uint16_t attendance, uint16_t rounds) {
  if ((attendance & Seat::kHasRound) == 0) return attendance == Seat::kExpired;
  return ((attendance - rounds) & Seat::kRoundMask) > 1;
}

}  // namespace

bool Seat::has_waited() const {
  const uint16_t now = attendance;
  return now == kWaitedNoRound || (now & kWaited) != 0;
}

bool Seat::HasMissedRound(uint16_t rounds) const { return IsExpired(attendance, rounds); }

bool Seat::IsWaiting(uint16_t rounds) const {
  const uint16_t now = attendance;
  return waiting != 0 && (now == kWaitedNoRound || ((now - rounds) & kRoundMask) == 1);
}

void Seat::NoteOpening(uint16_t rounds) {
  // If the swap fails, another of the owner's threads has just arrived.
  if (uint16_t was = attendance; was == 0 || IsExpired(was, rounds))
    attendance.compare_exchange_strong(was, kHasRound | (rounds & kRoundMask));
}

Seat* State::SeatOf(uint64_t owner_id) const {
  for (Seat& seat : seats()) {
    if (seat.owner_id == owner_id) return &seat;
  }
  return nullptr;
}

Seat* State::EmptySeat() const {
  constexpr size_t kSeatsPerLine = alignof(Header) / sizeof(Seat);
  const std::span all = seats();
  for (size_t first = 0; first < kSeatsPerLine; ++first) {
    for (size_t i = first; i < all.size(); i += kSeatsPerLine) {
      if (all[i].owner_id == 0) return &all[i];
    }
  }
  return nullptr;
}

bool State::Swap(BarrierWord& expected, BarrierWord desired) const {
  auto found = std::bit_cast<uint64_t>(expected);
  if (!word().compare_exchange_strong(found, std::bit_cast<uint64_t>(desired))) {
    expected = std::bit_cast<BarrierWord>(found);
    return false;
  }
  if (expected.sleepers && expected.epoch() != desired.epoch()) WakeAll();
  return true;
}

bool State::IsParty(const Seat& seat) const {
  const BarrierWord now = barrier();
  if (seat.owner_id == 0 || seat.HasMissedRound(now.rounds)) return false;
  if (!IsIdleCreator(seat)) return true;
  // A creator of the first release notes no opening, but it was there for the first round.
  if (seat.attendance == 0 && now.rounds != 0) return false;
  return std::ranges::count_if(seats(), [](const Seat& any) { return any.owner_id != 0; }) <=
         now.parties;
}

size_t State::CountParties(uint64_t leaving) const {
  return std::ranges::count_if(seats(), [&](const Seat& seat) {
    return seat.owner_id != leaving && !IsIdleCreator(seat) && IsParty(seat);
  });
}

void State::ExpireSeats(uint16_t rounds) const {
  for (Seat& seat : seats()) {
    // If the barrier has gone on since the caller read `rounds`, newer seats would look expired.
    if (uint16_t was = seat.attendance; IsExpired(was, rounds) && barrier().rounds == rounds)
      seat.attendance.compare_exchange_strong(was, Seat::kExpired);
  }
}

bool State::Sleep(uint64_t word, const timespec& limit) const {
  return syscall(SYS_futex, &header().word, FUTEX_WAIT, static_cast<uint32_t>(word), &limit) != 0 &&
         errno == EINTR;
}

void State::Wake(int sleepers) const { syscall(SYS_futex, &header().word, FUTEX_WAKE, sleepers); }

}  // namespace headfirst::sync
