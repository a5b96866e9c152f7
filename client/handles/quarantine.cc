#include "client/handles/quarantine.h"

namespace headfirst::internal {

void Quarantine::AddLive(const std::byte* object, uint64_t size) {
  annotations_.AddObject({object, size});
  live_bytes_ += live_[object] = RoundUp(size, kGranule);
}

bool Quarantine::Put(const void* object) {
  const auto entry = live_.extract(object);
  if (entry.empty()) return false;
  annotations_.RemoveObject(object);
  freed_.emplace_back(object, entry.mapped());
  live_bytes_ -= entry.mapped();
  freed_bytes_ += entry.mapped();
  return true;
}

std::optional<const void*> Quarantine::TakeOldest(bool all) {
  // The region is small and shared, so this is far less than malloc's. The newest always waits.
  constexpr uint64_t kMostBytes = 256 * kKiB;
  if (freed_.empty() || (!all && (freed_bytes_ <= kMostBytes || freed_.size() == 1))) {
    return std::nullopt;
  }
  const auto [object, size] = freed_.front();
  freed_.pop_front();
  freed_bytes_ -= size;
  return object;
}

}  // namespace headfirst::internal
