// The allocators that run inside the calling process. Each keeps its state from round to round, so
// that all are measured warm. The job must outlive the contender.
#pragma once

#include "tests/bench/job.h"

namespace headfirst::bench {

Contender Core(const std::string& name, const Job& job, uint64_t region_bytes);
Contender Boost(const std::string& name, const Job& job, uint64_t region_bytes);
Contender Glibc(const Job& job);

}  // namespace headfirst::bench
