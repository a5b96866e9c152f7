// The synthetic workloads. Every request is for 1 to 1,024 bytes, and every free is of a random
// live block. The same arguments always give the same trace.
#pragma once

#include <cstdint>

#include "client/cli/trace/trace.h"

namespace headfirst {

inline constexpr uint64_t kLargestSyntheticRequest = 1024;
inline constexpr uint32_t kSteadyFloor = 8000;

// `ops` requests, each at random an allocation or a free, as the paper's text describes.
Trace MixedWorkload(size_t ops, uint64_t seed);

// `ops` / 2 allocations and then their frees, as the paper's tables imply.
Trace FillWorkload(size_t ops, uint64_t seed);

// `floor` allocations, then `ops` mixed requests that never leave fewer than `floor` blocks live.
Trace SteadyWorkload(size_t ops, uint32_t floor, uint64_t seed);

}  // namespace headfirst
