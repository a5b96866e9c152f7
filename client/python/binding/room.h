// Allocating, when the room may be held by an array that another thread is about to drop.
//
// The thread of a pool or an executor keeps a task's arguments until a moment after the program has
// the result. The program cannot see that, and asks for the next array as if the last had gone.
#pragma once

#include <optional>

#include "client/python/binding/bindings.h"

namespace headfirst::python {

// One allocation's wait for other threads. Use it with the GIL.
class DropWait {
 public:
  DropWait() = default;
  // For a caller that has asked to wait for room. It raises when the time is up or `closed` is set.
  DropWait(double seconds, const std::atomic<bool>* closed) : seconds_(seconds), closed_(closed) {}

  // True if a block was dropped since the last attempt began, after a brief wait if need be.
  bool WorthRetrying(const absl::Status& refusal);

 private:
  uint64_t dropped_ = Keeper::dropped();
  std::optional<absl::Time> start_;
  double seconds_ = 0;
  const std::atomic<bool>* closed_ = nullptr;
};

// Like Unlocked, for a call that allocates.
template <typename Call>
auto TakeRoom(Call call, DropWait wait = {}) {
  for (;;) {
    auto result = WithoutGil(call);
    if (!absl::IsResourceExhausted(result.status()) || !wait.WorthRetrying(result.status())) {
      return Check(std::move(result));
    }
  }
}

}  // namespace headfirst::python
