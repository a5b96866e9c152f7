#include "client/cli/trace/workloads.h"

#include <random>

#include "client/cli/trace/builder.h"

namespace headfirst {
namespace {

class Generator {
 public:
  explicit Generator(uint64_t seed) : random_(seed) {}

  void Allocate() {
    live_.push_back(next_id_);
    // It fails only on sizes far beyond these.
    builder_.Allocate(next_id_++, 1 + random_() % kLargestSyntheticRequest).IgnoreError();
  }

  void Free() {
    std::swap(live_[random_() % live_.size()], live_.back());
    builder_.Free(live_.back());
    live_.pop_back();
  }

  void Either(size_t floor) { live_.size() <= floor || random_() % 2 == 0 ? Allocate() : Free(); }

  Trace Finish() && { return std::move(builder_).Finish(); }

 private:
  std::mt19937_64 random_;
  trace::Builder builder_;
  std::vector<uint64_t> live_;
  uint64_t next_id_ = 0;
};

}  // namespace

Trace MixedWorkload(size_t ops, uint64_t seed) { return SteadyWorkload(ops, 0, seed); }

Trace FillWorkload(size_t ops, uint64_t seed) {
  Generator generator(seed);
  for (size_t i = 0; i < ops / 2; ++i) generator.Allocate();
  for (size_t i = 0; i < ops / 2; ++i) generator.Free();
  return std::move(generator).Finish();
}

Trace SteadyWorkload(size_t ops, uint32_t floor, uint64_t seed) {
  Generator generator(seed);
  for (size_t i = 0; i < floor; ++i) generator.Allocate();
  for (size_t i = 0; i < ops; ++i) generator.Either(floor);
  return std::move(generator).Finish();
}

}  // namespace headfirst
