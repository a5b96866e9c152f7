// How small a region serves a trace.
#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include <absl/status/statusor.h>

#include "client/cli/trace/trace.h"
#include "headfirst/heap.h"

namespace headfirst::cli {

struct Fit {
  Policy policy = Policy::kHeadFirst;
  int head_reserve_percent = 0;          // Means nothing under kClassic.
  std::optional<uint64_t> region_bytes;  // Empty if even the largest region refuses a request.
};

// For head-first at reserves of 0, 75, 100 and `head_reserve_percent`, and for classic: the first
// region that runs the trace without a refusal, growing from its peak in steps of 1% of the peak,
// and of 5% of the region beyond twice the peak.
//
// A larger region changes the layout and may refuse what a smaller one served, so bisection would
// be wrong, and neither the sizes between the steps nor those above the answer are vouched for.
absl::StatusOr<std::vector<Fit>> FindFits(const Trace& trace, int head_reserve_percent);

}  // namespace headfirst::cli
