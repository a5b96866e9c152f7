// The commands that only look.
#pragma once

#include "client/cli/output.h"

namespace headfirst::cli {

Outcome ShowLayout(const CommonOptions& common);
Outcome ShowStats(const CommonOptions& common);
Outcome ShowOwners(const CommonOptions& common);
Outcome Verify(const CommonOptions& common);
Outcome ShowHealth(const CommonOptions& common);

}  // namespace headfirst::cli
