// The layout of the directory that a daemon and its clients share.
#pragma once

#include <string>

#include <absl/status/statusor.h>

namespace headfirst {

inline constexpr const char* kSocketEntry = "socket";
inline constexpr const char* kLanesEntry = "lanes";
inline constexpr const char* kRegionEntry = "region";
inline constexpr const char* kAliveEntry = "alive";
inline constexpr const char* kLedgerEntry = "ledger";
inline constexpr const char* kLedgerDraftEntry = "ledger.new";
inline constexpr const char* kAdminTokenEntry = "admin.token";
// Marks a directory whose files nobody wants once its users have gone. See leftovers.h.
inline constexpr const char* kTemporaryEntry = "temporary";
// Under `headfirst run`, what the ranks tell the launcher. Each has a byte, which it sets on
// hearing of a peer's failure, and which it locks during a long wait without a timeout. From
// kHeardAtOffset on, each has 8 bytes: the nanosecond of CLOCK_MONOTONIC at which it last heard of
// a peer's end.
inline constexpr const char* kPeerFailuresEntry = "peer-failures";
inline constexpr int kHeardAtOffset = 65536;
// A folder for the files of `headfirst run --check-restart`.
inline constexpr const char* kCheckEntry = "check";
// The rank that locks it gets the launcher's SIGTERM, in a simulation on many hosts.
inline constexpr const char* kLeaderEntry = "leader";

// Of a file in alive/. A record lock that covers this byte tells the daemon the owner's PID.
inline constexpr int kPidLockByte = 1;
// Such a file may begin with this many tickets, of the messages that its owner has taken last.
inline constexpr size_t kTakenTickets = 512;

// After a queue's name, the name of the queue for its failed jobs.
inline constexpr const char* kFailedSuffix = ".failed";

// The gRPC metadata keys for an attached owner's secret, and for the number it gives a call.
inline constexpr const char* kOwnerHeader = "headfirst-owner";
inline constexpr const char* kTicketHeader = "headfirst-ticket";

// Where directories go unless the user chooses, and how their names begin.
inline constexpr const char* kDefaultParent = "/dev/shm";
inline constexpr const char* kDirectoryPrefix = "headfirst-";

// /dev/shm/headfirst-<uid>.
std::string DefaultDirectory();

// `chosen`, else $HEADFIRST_DIR, else the default, as an absolute path. INVALID_ARGUMENT if a
// socket could not live there.
absl::StatusOr<std::string> ResolveDirectory(const std::string& chosen);

inline std::string EntryPath(const std::string& directory, const std::string& entry) {
  return directory + "/" + entry;
}

}  // namespace headfirst
