// Tells which attached processes have died, from their record locks in alive/.
#pragma once

#include <map>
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

  // Starts watching an owner's lock file. Returns the holder's PID, or 0 if that is not visible.
  // NOT_FOUND if there is no such file, FAILED_PRECONDITION if nobody holds its lock.
  absl::StatusOr<uint32_t> Watch(const std::string& lock_file, uint64_t owner_id);
  // The same PID, of a file that is watched already.
  uint32_t PidOf(const std::string& lock_file) const;
  // Stops watching, and removes the file.
  void Forget(const std::string& lock_file);
  // Removes the files that are neither watched nor locked.
  void RemoveStrays();

  bool IsAlive(const std::string& lock_file) const;
  // Owners whose locks have gone. With very many owners, a death may take a few calls to show.
  std::vector<uint64_t> FindDead();

  size_t size() const { return watched_.size(); }

 private:
  struct Watched {
    UniqueFd file;
    uint64_t owner_id = 0;
  };

  UniqueFd OpenFile(const std::string& name) const;
  void RemoveIfStray(const std::string& name);
  // Adds the files that were closed. False if some may be missing.
  bool ReadClosed(std::vector<std::string>& names);

  std::string path_;
  UniqueFd alive_;
  UniqueFd events_;
  std::map<std::string, Watched> watched_;
  std::string last_swept_;
};

}  // namespace headfirst::server
