// What passes between a rank and `headfirst run`.
#pragma once

#include <optional>
#include <string>

#include "core/support/clock.h"
#include "core/support/handles.h"

namespace headfirst::internal {

// Records that this rank has heard of a peer's end, so that the launcher looks for that peer before
// it blames this rank for failing. Does nothing in a process that is not part of a rank.
void RecordPeerFailure();
// The same for a peer that has closed a pipe, which may be its ordinary end or its first step in
// failing.
void RecordPeerClose();

// Shows the launcher that a rank's main thread has waited for a second, with no timeout. If all the
// ranks that remain do that, for a party that has left, the launcher ends the attempt.
class EndlessWaitMark {
 public:
  // For each round of a wait that has no timeout. The mark goes with this object.
  void Update();

 private:
  std::optional<absl::Time> due_;
  UniqueFd locked_;
};

// A program's name as an owner's label: with the process's rank, under this launcher or MPI's.
std::string LabelWithRank(const std::string& program);

// Whether this is a rank whose launcher keeps a daemon in the directory, and replaces a dead one.
bool IsSupervised(const std::string& directory);

}  // namespace headfirst::internal
