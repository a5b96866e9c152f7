// `headfirst replay`: does a workload fit, and under which policy?
#pragma once

#include <string>

#include "client/cli/output.h"
#include "headfirst/heap.h"

namespace headfirst::cli {

struct ReplayOptions {
  std::string trace;   // A path, or "-" for standard input.
  bool local = false;  // On a heap in this process, without a daemon.
  bool fit = false;    // With `local`: find how small a region serves under each policy.
  HeapOptions heap;    // With `local`.
};

Outcome Replay(const CommonOptions& common, const ReplayOptions& options);

}  // namespace headfirst::cli
