// Puts the daemon together, runs it and takes it apart.
#pragma once

#include <absl/status/status.h>

#include "server/options.h"

namespace headfirst::server {

// Call it before any thread starts, so that SIGTERM and SIGINT reach only RunDaemon.
void BlockStopSignals();

// Serves until one of those signals comes.
absl::Status RunDaemon(const Options& options);

}  // namespace headfirst::server
