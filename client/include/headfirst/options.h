// The options of a Client and of its calls.
#pragma once

#include <cstdint>
#include <functional>
#include <string>

#include <absl/time/time.h>

namespace headfirst {

struct ClientOptions {
  // The daemon's directory. Empty means $HEADFIRST_DIR, or else /dev/shm/headfirst-<uid>.
  std::string dir;
  // Shown beside the PID in layouts and errors. Empty means the program's name, and its rank if it
  // has one.
  std::string label;
  // How long a call waits for the daemon's answer, through restarts too. Then it fails with
  // DEADLINE_EXCEEDED or UNAVAILABLE, and whatever it may have gained is given back. A wait
  // without limit fails too, once the daemon has been gone for this long.
  absl::Duration timeout = absl::Seconds(30);
  // How long Connect waits for a daemon to appear.
  absl::Duration wait_for_daemon = absl::ZeroDuration();
  // How long a call looks for its answer before it sleeps. Zero never does.
  absl::Duration poll = absl::Microseconds(200);
  // If set, a waiting call asks this from time to time, and ends with CANCELLED if it says so.
  std::function<bool()> interrupted;
  // A forked child holds every block that it inherits, as a reader does, until it drops the handle,
  // execs or dies. The hold outlasts the parent, as daemon(3) needs. Each fork() then makes one
  // call.
  bool inherit = false;
  // Make calls through shared memory if the daemon offers that. False always uses the socket.
  bool lane = true;
};

struct AllocateOptions {
  // Of the block's address: a power of two up to 2 MiB.
  uint64_t alignment = 8;
  // How long to wait for room. DEADLINE_EXCEEDED if none comes.
  absl::Duration wait = absl::ZeroDuration();
};

struct OpenOptions {
  // How long to wait for the name. DEADLINE_EXCEEDED if it does not come.
  absl::Duration wait = absl::ZeroDuration();
  // Become the owner of a kept block, whose name goes, instead of a reader.
  bool take = false;
  // Map the block read-only, so that a write through the handle's bytes is SIGSEGV. It stays so
  // when it is passed on. Not with `take`.
  bool readonly = false;
};

struct CreateOptions {
  // Of the block's address, as in AllocateOptions.
  uint64_t alignment = 64;
  // Published with the name, as in PublishOptions.
  std::string metadata;
};

}  // namespace headfirst
