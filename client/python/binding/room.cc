#include "client/python/binding/room.h"

#include <absl/strings/str_cat.h>
#include <absl/time/clock.h>

#include "core/support/clock.h"

namespace headfirst::python {
namespace {

constexpr absl::Duration kTimeToDrop = absl::Milliseconds(250);
// Other processes' frees cannot be seen from here.
constexpr absl::Duration kTimeBetweenAttempts = absl::Milliseconds(10);

bool HasOtherThreads() {
  return PyThreadState_Next(PyInterpreterState_ThreadHead(PyInterpreterState_Get())) != nullptr;
}

}  // namespace

bool DropWait::WorthRetrying(const absl::Status& refusal) {
  const bool asked = seconds_ > 0;
  if (!asked && !HasOtherThreads() && Keeper::dropped() == dropped_) return false;
  const absl::Time now = SteadyNow();
  absl::Time end =
      start_.emplace(start_.value_or(now)) + (asked ? absl::Seconds(seconds_) : kTimeToDrop);
  if (asked) {
    if (PyErr_CheckSignals() != 0) throw py::error_already_set();
    if (*closed_) throw py::value_error("the client was closed while this call waited");
    if (now >= end) {
      Check(absl::DeadlineExceededError(
          absl::StrCat("no room came within ", seconds_, " seconds: ", refusal.message())));
    }
    end = std::min(end, now + kTimeBetweenAttempts);
  }
  if (now >= end) return false;
  if (asked || Keeper::AnyListed()) {
    WithoutGil([&] {
      while (Keeper::dropped() == dropped_ && SteadyNow() < end)
        absl::SleepFor(absl::Milliseconds(1));
    });
  }
  const uint64_t before = std::exchange(dropped_, Keeper::dropped());
  return asked || dropped_ != before;
}

}  // namespace headfirst::python
