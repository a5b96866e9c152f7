// A process's proof of life: a record lock on a file of its own in the directory's alive/.
#pragma once

#include <string>

#include <absl/status/statusor.h>

#include "client/process/fork.h"

namespace headfirst::internal {

// The kernel drops the lock when this goes or the process ends. The daemon removes the file.
struct OwnerLock {
  static absl::StatusOr<OwnerLock> Take(const std::string& directory);

  std::string name;
  PrivateFd file;
};

}  // namespace headfirst::internal
