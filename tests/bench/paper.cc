#include <absl/strings/str_format.h>

#include "client/cli/trace/workloads.h"
#include "headfirst/heap.h"
#include "tests/bench/contest.h"
#include "tests/bench/suites.h"
#include "tests/model/model.h"

namespace headfirst::bench {
namespace {

struct ListWalk {
  model::Model model;

  uint64_t Allocate(uint64_t size) { return model.Create(size).value_or(0); }
  void Free(uint64_t offset) { model.Free(offset); }
  uint64_t Fragmentation() const {
    uint64_t free = 0;
    uint64_t run = 0;
    uint64_t largest = 0;
    for (const model::Block& block : model.blocks()) {
      free += block.free || block.listed ? block.size : 0;
      run = block.free ? run + block.size : 0;
      largest = std::max(largest, run);
    }
    return free - largest;
  }
};

struct Indexed {
  Heap heap = Heap::Create().value();

  uint64_t Allocate(uint64_t size) { return heap.Allocate(size).value_or(Extent()).offset; }
  void Free(uint64_t offset) { heap.Free(offset); }
  uint64_t Fragmentation() const { return heap.Stats().external_fragmentation_bytes; }
};

struct Outcome {
  double milliseconds = 0;
  double served_percent = 0;
  uint64_t fragmentation_bytes = 0;  // At the workload's peak.
};

template <typename Allocator>
Outcome Run(const Trace& trace, Allocator&& allocator) {
  Outcome outcome;
  std::vector<uint64_t> offsets(trace.blocks);
  double asked = 0;
  double served = 0;
  const double start = NowNanoseconds();
  for (const TraceOp& op : trace.ops) {
    if (op.size != 0) {
      ++asked;
      served += (offsets[op.block] = allocator.Allocate(op.size)) != 0;
    } else if (offsets[op.block] != 0) {
      allocator.Free(offsets[op.block]);
    }
    if (&op == &trace.ops[trace.peak_op]) outcome.fragmentation_bytes = allocator.Fragmentation();
  }
  outcome.milliseconds = (NowNanoseconds() - start) / 1e6;
  outcome.served_percent = 100 * served / asked;
  return outcome;
}

// The policies take turns, three times over.
void Compare(const char* workload, size_t n, const Trace& trace, const char* name, model::Fit fit) {
  const auto walk = [&](bool head_first, int reserve) {
    return [=, &trace] {
      return Run(trace, ListWalk{model::Model({kDefaultRegionBytes, head_first, reserve, fit})});
    };
  };
  std::vector<std::pair<const char*, std::function<Outcome()>>> policies = {
      {"classic", walk(false, 0)},
      {"head-first-0", walk(true, 0)},
      {"head-first-75", walk(true, 75)}};
  if (fit == model::Fit::kBest)
    policies.emplace_back("indexed", [&] { return Run(trace, Indexed()); });

  std::vector<std::vector<double>> times(policies.size());
  for (int round = 1; round <= 3; ++round) {
    for (size_t i = 0; i < policies.size(); ++i) {
      const Outcome outcome = policies[i].second();
      times[i].push_back(outcome.milliseconds);
      if (round < 3) continue;
      absl::PrintF("paper %-6s %5d %-5s %-13s %9.2f %6.2f %8d\n", workload, n, name,
                   policies[i].first, Median(times[i]), outcome.served_percent,
                   outcome.fragmentation_bytes);
    }
  }
  std::fflush(stdout);
}

}  // namespace

void RepeatThePaper() {
  using model::Fit;
  std::puts("# paper WORKLOAD N FIT POLICY MILLISECONDS SERVED_PERCENT FRAGMENTATION_BYTES");
  for (size_t n = 10'000; n <= 80'000; n += 10'000) {
    Compare("mixed", n, MixedWorkload(n, 1), "best", Fit::kBest);
    Compare("fill", n, FillWorkload(n, 1), "best", Fit::kBest);
  }
  for (const auto& [name, fit] : {std::pair("first", Fit::kFirst),
                                  {"next", Fit::kNext},
                                  {"worst", Fit::kWorst},
                                  {"half", Fit::kHalf},
                                  {"quick", Fit::kQuick}}) {
    Compare("mixed", 80'000, MixedWorkload(80'000, 1), name, fit);
    Compare("fill", 20'000, FillWorkload(20'000, 1), name, fit);
  }
}

}  // namespace headfirst::bench
