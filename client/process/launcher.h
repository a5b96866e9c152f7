// What passes between a rank and `headfirst run`.
#pragma once

#include <string>

namespace headfirst::internal {

// Records that this rank has heard of a peer's end, so that the launcher looks for that peer before
// it blames this rank for failing. Does nothing in a process that is not part of a rank.
void RecordPeerFailure();

// A program's name as an owner's label: with the process's rank, under this launcher or MPI's.
std::string LabelWithRank(const std::string& program);

// Whether this is a rank whose launcher keeps a daemon in the directory, and replaces a dead one.
bool IsSupervised(const std::string& directory);

}  // namespace headfirst::internal
