// Turns a file's allocations and frees, in time order, into a Trace.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include <absl/container/flat_hash_map.h>
#include <absl/status/status.h>

#include "client/cli/trace/trace.h"

namespace headfirst::trace {

class Builder {
 public:
  bool IsLive(uint64_t id) const { return live_.contains(id); }

  // A size of 0 is taken as 1. REQUIRES: `id` is not live.
  absl::Status Allocate(uint64_t id, uint64_t size);
  // False, and nothing changes, unless `id` is live.
  bool Free(uint64_t id);

  void Note(std::string note) { trace_.notes.push_back(std::move(note)); }

  Trace Finish() && { return std::move(trace_); }

 private:
  Trace trace_;
  absl::flat_hash_map<uint64_t, TraceOp> live_;
  std::vector<uint32_t> spare_blocks_;
  uint64_t live_bytes_ = 0;
};

}  // namespace headfirst::trace
