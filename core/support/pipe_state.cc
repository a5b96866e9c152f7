#include "core/support/pipe_state.h"

#include <linux/futex.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <cerrno>
#include <vector>

#include "core/support/kernel.h"

namespace headfirst::pipe {
namespace {

timespec AsTimespec(std::chrono::nanoseconds time) {
  return {time.count() / 1'000'000'000, time.count() % 1'000'000'000};
}

// False before Linux 5.16, under a filter that forbids the call, or for more than it takes.
bool SleepOnAll(std::span<SleepFlag* const> flags, std::chrono::nanoseconds limit) {
  std::vector<kernel::FutexWaiter> words;
  for (SleepFlag* flag : flags) words.push_back({1, reinterpret_cast<uintptr_t>(flag)});
  const timespec end = AsTimespec(std::chrono::steady_clock::now().time_since_epoch() + limit);
  return kernel::FutexWaitAny(words, end) >= 0 || errno == EAGAIN || errno == EINTR ||
         errno == ETIMEDOUT;
}

}  // namespace

void SleepFlag::Wake() {
  if (word_.exchange(0) != 0) syscall(SYS_futex, &word_, FUTEX_WAKE, INT32_MAX);
}

void SleepOn(std::span<SleepFlag* const> flags, std::chrono::nanoseconds limit) {
  constexpr std::chrono::nanoseconds kTimeBetweenLooks = std::chrono::milliseconds(2);
  if (flags.size() > 1 && SleepOnAll(flags, limit)) return;
  const timespec time = AsTimespec(flags.size() > 1 ? std::min(limit, kTimeBetweenLooks) : limit);
  if (flags.empty()) {
    nanosleep(&time, nullptr);
  } else {
    syscall(SYS_futex, flags[0], FUTEX_WAIT, 1, &time);
  }
}

void End::Expect(uint64_t id) {
  if (IsExpected(id)) return;
  for (std::atomic<uint64_t>& place : expected) {
    if (uint64_t empty = 0; place.compare_exchange_strong(empty, id)) return;
  }
}

bool End::Forget(uint64_t id) {
  bool found = false;
  for (std::atomic<uint64_t>& place : expected) {
    uint64_t wanted = id;
    found |= place.compare_exchange_strong(wanted, 0);
  }
  return found;
}

void State::WakeAll() const {
  for (End& one : header().ends) {
    one.wants_message.Wake();
    one.wants_room.Wake();
  }
}

}  // namespace headfirst::pipe
