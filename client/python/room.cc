#include "client/python/room.h"

#include <thread>

namespace headfirst::python {
namespace {

using Clock = std::chrono::steady_clock;

constexpr std::chrono::milliseconds kTimeToDrop(250);

bool HasOtherThreads() {
  return PyThreadState_Next(PyInterpreterState_ThreadHead(PyInterpreterState_Get())) != nullptr;
}

}  // namespace

bool DropWait::WorthRetrying() {
  if (!HasOtherThreads() && Keeper::dropped() == dropped_) return false;
  const Clock::time_point end = end_.emplace(end_.value_or(Clock::now() + kTimeToDrop));
  if (Clock::now() >= end) return false;
  if (Keeper::AnyListed()) {
    WithoutGil([&] {
      while (Keeper::dropped() == dropped_ && Clock::now() < end) {
        std::this_thread::sleep_for(std::chrono::milliseconds(1));
      }
    });
  }
  const uint64_t before = std::exchange(dropped_, Keeper::dropped());
  return dropped_ != before;
}

}  // namespace headfirst::python
