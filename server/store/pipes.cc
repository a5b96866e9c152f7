#include "server/store/pipes.h"

namespace headfirst::server {

// A writer clears the word after each frame, so only a ring's first word needs to be 0 beforehand.
void InitializePipe(const pipe::State& state) {
  std::fill_n(reinterpret_cast<std::byte*>(&state.header()), sizeof(pipe::Header), std::byte{0});
  for (const size_t sender : {0, 1})
    std::ranges::fill(state.ring(sender).first(sizeof(uint64_t)), std::byte{0});
}

void LeavePipe(const pipe::State& state, const Owner& owner, Departure why) {
  const uint64_t maker_id = state.header().maker_id;
  for (pipe::End& end : state.header().ends) {
    uint64_t was = end.state;
    const bool unused = was == 0 && end.IsExpected(owner.id);
    if (!unused && was != owner.id << pipe::kOwnerShift) continue;
    // If the pipe's maker has passed this end to another owner, its death does not close the end.
    const bool passed_on =
        unused && owner.id == maker_id &&
        std::ranges::any_of(end.expected, [&](uint64_t id) { return id != 0 && id != maker_id; });
    if (why == Departure::kDied && !passed_on) {
      end.notice = NoticeOf(owner, why, 0);
      end.state.compare_exchange_strong(was, was | pipe::kClosed | pipe::kDied);
    } else if (!unused) {
      end.state = why == Departure::kUndone ? 0 : was | pipe::kClosed;
    } else if (end.Forget(owner.id) && owner.id != maker_id && end.NobodyIsExpected()) {
      end.state.compare_exchange_strong(was, pipe::kClosed);
    }
  }
  state.WakeAll();
}

void UndoSecondEnd(const pipe::State& state, const Owner& owner) {
  uint64_t taken = owner.id << pipe::kOwnerShift;
  if (state.header().maker_id == 0 && state.end(0).owner_id() == owner.id)
    state.end(1).state.compare_exchange_strong(taken, 0);
}

bool WaitsForSecondOwner(const pipe::State& state) {
  const auto waits = [&](size_t end) {
    return state.end(end).state == 0 && state.end(1 - end).sent != 0;
  };
  return state.header().maker_id == 0 && (waits(0) || waits(1));
}

}  // namespace headfirst::server
