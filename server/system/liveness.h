// Tells which attached processes have died, from their record locks in alive/.
#pragma once

#include <chrono>
#include <map>
#include <set>
#include <string>
#include <vector>

#include <absl/container/flat_hash_map.h>
#include <absl/status/statusor.h>

#include "core/support/handles.h"
#include "server/system/directory.h"

namespace headfirst::server {

// Only the lock is proof. inotify merely says where to look first, and a rolling sweep finds what
// it does not report, such as a lock file that a child still has open.
class Liveness {
 public:
  // Creates alive/ if need be.
  static absl::StatusOr<Liveness> Open(const Directory& directory);

  // Creates it again if it has been deleted. The deleted lock files are still watched.
  absl::Status Restore();

  // Starts watching an owner's lock file. Returns the holder's PID, or 0 if that is not visible.
  // NOT_FOUND if there is no such file, FAILED_PRECONDITION if nobody holds its lock.
  absl::StatusOr<uint32_t> Watch(const std::string& lock_file, uint64_t owner_id);
  // The same PID, of a file that is watched already.
  uint32_t PidOf(const std::string& lock_file) const;
  // The tickets that the owner has written into the file. None if it cannot be read.
  std::vector<uint64_t> ReadTaken(const std::string& lock_file) const;
  // Stops watching, and removes the file.
  void Forget(const std::string& lock_file);
  // Removes the files that are neither watched nor locked.
  void RemoveStrays();

  bool IsAlive(const std::string& lock_file) const;
  // The owners that have ended. It costs one system call if none has. Without inotify it must test
  // every lock, which it does only as often as takes a twentieth of the time.
  std::vector<uint64_t> FindDead();
  // The same, with a look at the next few locks for an end that was not reported.
  std::vector<uint64_t> Sweep();
  // Readable when FindDead may find more. Negative if there is no such thing.
  int events() const { return events_.get(); }
  // Whether FindDead may find more in a moment, although `events` stays quiet.
  bool expecting() const { return !closed_.empty(); }

  size_t size() const { return watched_.size(); }

 private:
  struct Watched {
    UniqueFd file;
    uint64_t owner_id = 0;
  };
  using Clock = std::chrono::steady_clock;

  absl::Status OpenFolder();

  UniqueFd OpenFile(const std::string& name) const;
  void RemoveIfStray(const std::string& name);
  // Adds to `closed_`. False if some may be missing.
  bool ReadClosed();

  const Directory* directory_ = nullptr;
  std::string path_;
  UniqueFd alive_;
  UniqueFd events_;
  std::map<std::string, Watched> watched_;
  // The kernel reports a close just before it drops the lock, so each is looked at until this time.
  std::map<std::string, Clock::time_point> closed_;
  std::set<std::string> unreported_;  // Those in a deleted alive/, of which inotify says nothing.
  bool reporting_ = false;
  Clock::time_point next_full_scan_;
  std::string last_swept_;
};

}  // namespace headfirst::server
