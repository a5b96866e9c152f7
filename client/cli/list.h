// Finds the user's running daemons.
#pragma once

#include "client/cli/output.h"

namespace headfirst::cli {

Outcome ListDaemons(const CommonOptions& common);

// For a command that only looks. If no directory was chosen and the default one has no daemon, this
// chooses the only one that runs, and says so. With several it fails.
absl::Status ChooseRunningDaemon(CommonOptions& common);

}  // namespace headfirst::cli
