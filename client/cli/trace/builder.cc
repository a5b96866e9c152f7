#include "client/cli/trace/builder.h"

#include <algorithm>

#include <absl/strings/str_cat.h>

#include "headfirst/heap.h"
#include "headfirst/size.h"

namespace headfirst::trace {
namespace {

uint64_t Footprint(uint64_t size) { return RoundUp(size, kGranule) + kHeaderBytes; }

}  // namespace

absl::Status Builder::Allocate(uint64_t id, uint64_t size) {
  TraceOp op = {std::max<uint64_t>(size, 1), trace_.blocks};
  if (size > kMaxRegionBytes) {
    return absl::InvalidArgumentError(
        absl::StrCat("the size ", size, " exceeds the largest region, ",
                     FormatSize(kMaxRegionBytes), ": correct the record or remove it"));
  }
  if (__builtin_add_overflow(live_bytes_, Footprint(op.size), &live_bytes_)) {
    return absl::InvalidArgumentError("the live bytes do not fit in 64 bits: check the sizes");
  }
  if (spare_blocks_.empty()) {
    ++trace_.blocks;
  } else {
    op.block = spare_blocks_.back();
    spare_blocks_.pop_back();
  }
  if (live_bytes_ > trace_.peak_bytes) {
    trace_.peak_bytes = live_bytes_;
    trace_.peak_op = trace_.ops.size();
  }
  live_.emplace(id, op);
  trace_.ops.push_back(op);
  return absl::OkStatus();
}

bool Builder::Free(uint64_t id) {
  const auto found = live_.find(id);
  if (found == live_.end()) return false;
  const TraceOp op = found->second;
  live_.erase(found);
  live_bytes_ -= Footprint(op.size);
  spare_blocks_.push_back(op.block);
  trace_.ops.push_back({0, op.block});
  return true;
}

}  // namespace headfirst::trace
