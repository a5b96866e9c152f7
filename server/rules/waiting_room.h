// Calls that wait for room or for a name. A waiting call is an entry here, not a thread.
#pragma once

#include <cstdint>
#include <functional>
#include <map>
#include <set>
#include <string>
#include <vector>

#include <absl/status/status.h>

namespace headfirst::server {

using WaitId = uint64_t;

// How a call that may wait gets its answer.
template <typename Response>
using Answer = std::function<void(const absl::Status&, const Response&)>;

// What a call waits for.
struct Awaited {
  enum class Kind {
    kRoom,     // For a message of the queue with this name, or for any other block.
    kReaders,  // To close blocks that are freed already, or for pages. That wait is brief.
    kName,
    kMessage,
    kVacancy,  // In a queue that is full.
    kDone,     // With all of a queue's messages.
  };
  Kind kind = Kind::kRoom;
  std::string name;

  auto operator<=>(const Awaited&) const = default;
};

class WaitingRoom {
 public:
  enum class Attempt {
    kAnswered,
    kNoRoom,  // Those behind it wait too, or small requests would starve large ones.
    kNotYet,  // Held up by something of its own, such as its quota. Others may pass.
  };

  struct Waiter {
    uint64_t owner_id = 0;  // Of an attached caller, or 0.
    Awaited awaited;
    std::function<Attempt()> retry;
    std::function<void(const absl::Status&)> fail;
  };

  // Fails the waiter and returns 0 if the limit on waiting calls is reached.
  WaitId Add(Waiter waiter);
  // Does nothing if it has left.
  void Remove(WaitId id);

  // Retries, oldest first, those who wait for that.
  void Serve(const Awaited& awaited);
  // The same for each name in turn.
  void ServeAll(Awaited::Kind kind);
  bool Any(const Awaited& awaited) const;
  // The ids of the attached owners that wait for that, oldest first.
  std::vector<uint64_t> OwnersAwaiting(const Awaited& awaited) const;
  void FailOwner(uint64_t owner_id, const absl::Status& status);

  size_t size() const { return waiters_.size(); }

 private:
  std::map<WaitId, Waiter> waiters_;
  std::set<std::pair<Awaited, WaitId>> by_awaited_;
  std::set<std::pair<uint64_t, WaitId>> by_owner_;
  WaitId next_id_ = 1;
};

}  // namespace headfirst::server
