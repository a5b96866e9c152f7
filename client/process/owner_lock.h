// An owner's proof of life: a lock on a file of its own in the directory's alive/. The file also
// tells the daemon, after the owner's death, which messages it had taken.
#pragma once

#include <span>
#include <string>

#include <absl/status/statusor.h>

#include "client/process/fork.h"

namespace headfirst::internal {

// The lock belongs to an open file that a mapping keeps open. So the kernel drops it when this goes
// or the process execs or dies, whatever the program does with descriptors. The daemon removes the
// file.
class OwnerLock {
 public:
  static absl::StatusOr<OwnerLock> Take(const std::string& directory);

  const std::string& name() const { return name_; }

  // That kind of lock names no process. Until the result is closed, a record lock on another byte
  // shows the daemon this one's PID, as its own namespace sees it. Failing that is harmless.
  PrivateFd ShowPid() const;

  // Gives the file its page of tickets, which most owners never need. It may be repeated.
  absl::StatusOr<std::span<uint64_t>> MapTickets() const;

  // As the functions of fork.h.
  void PassToChild() const;

 private:
  std::string path_;
  std::string name_;
  PrivateMapping mapping_;
  PrivateFd file_;  // Only off a tmpfs: on overlayfs, a mapping does not keep the locked file open.
};

}  // namespace headfirst::internal
