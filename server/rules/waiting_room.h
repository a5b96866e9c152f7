// Calls that wait. A rule never waits: it returns an answer or what it awaits. Allocator::Call then
// parks the call here, as an entry and not a thread, and the rule is tried again when that changes.
#pragma once

#include <cstdint>
#include <functional>
#include <map>
#include <optional>
#include <set>
#include <string>
#include <utility>
#include <vector>

#include <absl/status/status.h>

namespace headfirst::server {

using WaitId = uint64_t;

// What a call waits for.
struct Awaited {
  enum class Kind {
    kRoom,         // For a message of the queue with this name, or for any other block.
    kPendingRoom,  // Briefly: for pages, a reading of the memory limit, or readers to close.
    kName,
    kMessage,
    kVacancy,  // In a queue that is full.
    kDone,     // With all of a queue's messages.
  };
  Kind kind = Kind::kRoom;
  std::string name;

  auto operator<=>(const Awaited&) const = default;
};

struct Wait {
  Awaited awaited;
  // Usually those behind it wait too, or small requests would starve large ones.
  bool others_may_pass = false;
  uint64_t bytes = 0;  // For kPendingRoom: the least that it needs.
};

// What a rule that may wait returns.
struct Outcome {
  Outcome(absl::Status answer) : status(std::move(answer)) {}
  Outcome(Wait later) : wait(std::move(later)) {}

  absl::Status status;
  std::optional<Wait> wait;
};

// A rule must not wait for kPendingRoom on its last attempt.
enum class Attempt { kFirst, kAgain, kLast };

class WaitingRoom {
 public:
  struct Waiter {
    uint64_t owner_id = 0;  // Of an attached caller, or 0.
    Awaited awaited;
    std::function<std::optional<Wait>()> retry;  // Gives nothing once it has answered.
    std::function<void(const absl::Status&)> fail;
  };

  // Fails the waiter and returns 0 if the limit on waiting calls is reached.
  WaitId Add(Waiter waiter);
  // Does nothing if it has left.
  void Cancel(WaitId id);

  // What it still waits for. Nothing if it has answered, now or before.
  std::optional<Wait> Retry(WaitId id);
  // Retries, oldest first, those who wait for that.
  void Serve(const Awaited& awaited);
  // The same for each name in turn.
  void ServeAll(Awaited::Kind kind);
  bool Any(const Awaited& awaited) const;
  // The ids of the attached owners that wait for that, oldest first.
  std::vector<uint64_t> OwnersAwaiting(const Awaited& awaited) const;
  void FailOwner(uint64_t owner_id, const absl::Status& status);
  // Whether a waiter has been cancelled or failed since the last call. It may have held up others.
  bool TakeAnyLeft() { return std::exchange(any_left_, false); }

  size_t size() const { return waiters_.size(); }

 private:
  void Remove(WaitId id);

  std::map<WaitId, Waiter> waiters_;
  std::set<std::pair<Awaited, WaitId>> by_awaited_;
  std::set<std::pair<uint64_t, WaitId>> by_owner_;
  WaitId next_id_ = 1;
  bool any_left_ = false;
};

}  // namespace headfirst::server
