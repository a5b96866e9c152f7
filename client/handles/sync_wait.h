// What waiting at a barrier and for a lock have in common.
#pragma once

#include <string>

#include "client/handles/membership.h"

namespace headfirst::internal {

// A wait that spinning did not end. While it lasts, the member's seat shows that it waits.
class SlowWait {
 public:
  SlowWait(const Membership& member, absl::Duration timeout);
  SlowWait(const SlowWait&) = delete;
  ~SlowWait() { --member_.seat().waiting; }

  // Gives up the core for a moment. False once it is time to sleep instead.
  bool Yield() const;
  // Sleeps while the state's word is `word`, but never for long: whoever should wake this thread
  // may die first, with the daemon down.
  void Sleep(uint64_t word) const;
  // OK while the wait may go on.
  absl::Status Check() const { return deadline_.Check(); }

 private:
  const Membership& member_;
  const Deadline deadline_;
  const Clock::time_point yield_until_;
};

// The status for which PeerDied() gives the notice's owner. `consequence` ends its message.
absl::Status PeerDiedError(const sync::Notice& notice, const std::string& consequence);

// pid 1234 (owner 7)
std::string NameOfPeer(uint64_t owner_id, uint32_t pid);

}  // namespace headfirst::internal
