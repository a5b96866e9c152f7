// `headfirst top`: the stats and the largest owners, live.
#pragma once

#include "client/cli/output.h"

namespace headfirst::cli {

struct TopOptions {
  double interval_seconds = 1;
  uint64_t count = 0;  // 0 is until interrupted.
};

Outcome Top(const CommonOptions& common, const TopOptions& options);

}  // namespace headfirst::cli
