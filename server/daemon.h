// Puts the daemon together, runs it and takes it apart.
#pragma once

#include <absl/status/status.h>

#include "server/options.h"

namespace headfirst::server {

// Serves until a signal can be read from `stop_signals`, which CatchStopSignals gives.
absl::Status RunDaemon(const Options& options, int stop_signals);

}  // namespace headfirst::server
