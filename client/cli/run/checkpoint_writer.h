// The process that copies a simulation's checkpoints from memory to disk, while the ranks go on.
#pragma once

#include "client/cli/output.h"

namespace headfirst::cli {

inline constexpr const char* kWriterCommand = "write-checkpoints";

// It takes its settings from the environment, as a rank does. When its standard input ends, it
// writes the newest checkpoint and exits. It may be killed at any instant, and started again.
Outcome WriteCheckpoints(const CommonOptions& common);

}  // namespace headfirst::cli
