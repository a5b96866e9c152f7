#include "client/cli/fit.h"

#include <algorithm>
#include <set>

#include "client/cli/progress.h"
#include "core/support/status_macros.h"

namespace headfirst::cli {
namespace {

std::vector<uint64_t> RegionsToTry(uint64_t peak) {
  std::vector<uint64_t> regions;
  if (peak > kMaxRegionBytes) return regions;
  for (uint64_t percent = 100; regions.empty() || regions.back() < kMaxRegionBytes;
       percent += percent < 200 ? 1 : percent / 20) {
    const uint64_t region =
        std::clamp(RoundUp(peak * percent / 100, kGranule), kMinRegionBytes, kMaxRegionBytes);
    if (regions.empty() || region != regions.back()) regions.push_back(region);
  }
  return regions;
}

// How many ops run before the first refusal.
size_t OpsServed(const Trace& trace, Heap& heap) {
  std::vector<uint64_t> offsets(trace.blocks);
  for (size_t i = 0; i < trace.ops.size(); ++i) {
    const TraceOp op = trace.ops[i];
    if (op.size == 0) {
      heap.Free(offsets[op.block]);
    } else if (const auto extent = heap.Allocate(op.size)) {
      offsets[op.block] = extent->offset;
    } else {
      return i;
    }
  }
  return trace.ops.size();
}

}  // namespace

absl::StatusOr<std::vector<Fit>> FindFits(const Trace& trace, int head_reserve_percent) {
  std::vector<Fit> fits;
  for (const int reserve : std::set{0, 75, 100, head_reserve_percent}) {
    fits.push_back({Policy::kHeadFirst, reserve});
  }
  fits.push_back({Policy::kClassic});

  const std::vector<uint64_t> regions = RegionsToTry(trace.peak_bytes);
  // The number of tries is not known ahead, so the bar shows how far the best one got.
  Progress progress("fitting", fits.size() * trace.ops.size());
  uint64_t finished = 0;
  for (Fit& fit : fits) {
    size_t furthest = 0;
    for (const uint64_t region : regions) {
      HF_ASSIGN_OR_RETURN(Heap heap, Heap::Create({region, fit.policy, fit.head_reserve_percent}));
      furthest = std::max(furthest, OpsServed(trace, heap));
      progress.Update(finished + furthest);
      if (furthest == trace.ops.size()) {
        fit.region_bytes = region;
        break;
      }
    }
    finished += trace.ops.size();
  }
  return fits;
}

}  // namespace headfirst::cli
