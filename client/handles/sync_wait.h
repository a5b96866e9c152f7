// What waiting at a barrier, for a lock and on a pipe have in common.
#pragma once

#include <optional>
#include <string>

#include "client/handles/membership.h"
#include "client/process/launcher.h"

namespace headfirst::internal {

// Without a daemon nobody would tell a wait of a death, so it could last for ever.
class DaemonWatch {
 public:
  // It looks for the daemon this many times in the client's `timeout`.
  DaemonWatch(const Session& session, int looks) : session_(session), looks_(looks) {}

  // UNAVAILABLE once the daemon has been gone for that long. `what` is waited at.
  absl::Status Check(absl::string_view what);

 private:
  const Session& session_;
  const int looks_;
  Clock::time_point last_look_ = Clock::now();
  std::optional<Clock::time_point> missing_since_;
};

// A wait that spinning did not end. While it lasts, the member's seat shows that it waits.
class SlowWait {
 public:
  SlowWait(const Membership& member, absl::Duration timeout);
  SlowWait(const SlowWait&) = delete;
  ~SlowWait() { --member_.seat().waiting; }

  const Deadline& deadline() const { return deadline_; }
  // Sleeps while the state's word is `word`, but never for long: whoever should wake this thread
  // may die first, with the daemon down. True if a signal ended the sleep.
  bool Sleep(uint64_t word);
  // OK while the wait may go on. It may run a signal's handler, which may call the library.
  absl::Status Check();

 private:
  const Membership& member_;
  const Deadline deadline_;
  Clock::time_point spilling_until_;
  DaemonWatch daemon_;
  EndlessWaitMark mark_;
};

// The status for which PeerDied() gives the notice's owner. `consequence` ends its message.
absl::Status PeerDiedError(const sync::Notice& notice, const std::string& consequence);

// pid 1234 (owner 7)
std::string NameOfPeer(uint64_t owner_id, uint32_t pid);

}  // namespace headfirst::internal
