// The directory of a job's daemon, which no other job shares.
#pragma once

#include <optional>
#include <string>

#include <absl/status/statusor.h>
#include <absl/time/time.h>

#include "core/support/handles.h"

namespace headfirst::cli {

class JobDirectory {
 public:
  // Makes one in /dev/shm or, failing that, in $TMPDIR or /tmp. One that is `chosen` must be new,
  // empty or left over, because its files go when the job ends.
  static absl::StatusOr<JobDirectory> Make(const std::string& chosen);

  const std::string& path() const { return path_; }
  void Remove() const;

  // Whether the daemon's files have been removed under the job.
  bool WasRemoved() const;

  // What a rank has heard of its peers since the last ForgetPeerFailures.
  struct Heard {
    bool of_failure = false;
    std::optional<absl::Time> last;  // When it last heard of an end, ordinary or not.
  };
  Heard HeardBy(int rank) const;
  void ForgetPeerFailures() const;
  // The process of this rank whose main thread is in a long wait without a timeout, or 0.
  pid_t EndlessWaiter(int rank) const;
  // The rank that passes SIGTERM on to a simulation on many hosts, or 0.
  pid_t SimulationLeader() const;
  // Whether that rank has been killed in its loop since the last call.
  bool TakeDeathOfLeader() const;

 private:
  std::string path_;
  UniqueFd peer_failures_;
  UniqueFd mark_;
};

}  // namespace headfirst::cli
