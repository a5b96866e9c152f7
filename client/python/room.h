// Allocating, when the room may be held by an array that another thread is about to drop.
//
// The thread of a pool or an executor keeps a task's arguments until a moment after the program has
// the result. The program cannot see that, and asks for the next array as if the last had gone.
#pragma once

#include <chrono>
#include <optional>

#include "client/python/bindings.h"

namespace headfirst::python {

// One allocation's wait for other threads. Use it with the GIL.
class DropWait {
 public:
  // True if a block was dropped since the last attempt began, after a brief wait if need be.
  bool WorthRetrying();

 private:
  uint64_t dropped_ = Keeper::dropped();
  std::optional<std::chrono::steady_clock::time_point> end_;
};

// Like Unlocked, for a call that allocates.
template <typename Call>
auto TakeRoom(Call call) {
  for (DropWait wait;;) {
    auto result = WithoutGil(call);
    if (!absl::IsResourceExhausted(result.status()) || !wait.WorthRetrying()) {
      return Check(std::move(result));
    }
  }
}

}  // namespace headfirst::python
