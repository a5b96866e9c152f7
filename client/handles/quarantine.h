// An arena's objects under a memory checker. Each has a red zone after it, and a freed one waits a
// while before its bytes are used again, so that a stale pointer finds poison.
#pragma once

#include <deque>
#include <map>
#include <optional>

#include "client/process/annotations.h"
#include "headfirst/heap.h"

namespace headfirst::internal {

// Not thread-safe.
class Quarantine {
 public:
  static constexpr uint64_t kRedZoneBytes = 16;

  explicit Quarantine(Annotations& annotations) : annotations_(annotations) {}

  void AddBlock(const Grant& block) { annotations_.GiveToArena(block); }
  // REQUIRES: its red zone was allocated with it.
  void AddLive(const std::byte* object, uint64_t size);
  // False, and nothing changes, unless it is live.
  bool Put(const void* object);
  // The oldest freed object, if more wait than should or if `all` are to go.
  std::optional<const void*> TakeOldest(bool all);

  // As the arena would count them without red zones.
  uint64_t live_bytes() const { return live_bytes_; }

 private:
  Annotations& annotations_;
  std::map<const void*, uint64_t> live_;  // Their rounded sizes.
  std::deque<std::pair<const void*, uint64_t>> freed_;
  uint64_t live_bytes_ = 0;
  uint64_t freed_bytes_ = 0;
};

}  // namespace headfirst::internal
