#include "core/support/sync_state.h"

#include <linux/futex.h>
#include <sys/syscall.h>
#include <unistd.h>

namespace headfirst::sync {

Seat* State::SeatOf(uint64_t owner_id) const {
  for (Seat& seat : seats()) {
    if (seat.owner_id == owner_id) return &seat;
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

size_t State::CountParties(uint64_t leaving) const {
  size_t seated = 0;
  for (const Seat& seat : seats()) seated += seat.owner_id != 0;
  const BarrierWord now = barrier();
  const uint64_t onlooker =
      now.rounds != 0 || seated > now.parties ? header().creator_id.load() : 0;
  size_t count = 0;
  for (const Seat& seat : seats()) {
    const uint64_t id = seat.owner_id;
    count += id != 0 && id != leaving && (id != onlooker || seat.has_waited);
  }
  return count;
}

void State::Sleep(uint64_t word, const timespec& limit) const {
  syscall(SYS_futex, &header().word, FUTEX_WAIT, static_cast<uint32_t>(word), &limit);
}

void State::Wake(int sleepers) const { syscall(SYS_futex, &header().word, FUTEX_WAKE, sleepers); }

}  // namespace headfirst::sync
