#include "tests/bench/job.h"

#include <algorithm>
#include <cmath>
#include <random>

#include "client/cli/trace/workloads.h"

namespace headfirst::bench {
namespace {

Trace WithLeftoversFreed(Trace trace) {
  std::vector<bool> live(trace.blocks);
  for (const TraceOp op : trace.ops) live[op.block] = op.size != 0;
  for (uint32_t block = 0; block < trace.blocks; ++block) {
    if (live[block]) trace.ops.push_back({0, block});
  }
  return trace;
}

}  // namespace

std::vector<Job> RecordedJobs() {
  std::vector<Job> jobs;
  for (const std::string name : {"cc1", "numpy-particles", "python", "sqlite"}) {
    const std::string path = HEADFIRST_TESTS_DIR "/traces/" + name + ".trace.gz";
    Job& job = jobs.emplace_back(Job{name, WithLeftoversFreed(ReadTrace(path).value())});
    job.timed_end = job.trace.ops.size();
  }
  return jobs;
}

Job SteadyJob(size_t ops, uint32_t floor) {
  return {"steady", WithLeftoversFreed(SteadyWorkload(ops, floor, 1)), floor, floor + ops};
}

Job FewLiveJob(size_t ops) {
  constexpr uint32_t kLive = 7;
  Trace trace = {.blocks = kLive};
  for (uint32_t i = 0; i < ops / 2; ++i) {
    if (i >= kLive) trace.ops.push_back({0, i % kLive});
    trace.ops.push_back({1 + i * 37 % kLargestSyntheticRequest, i % kLive});
  }
  trace = WithLeftoversFreed(trace);
  return {"few-live", trace, 0, trace.ops.size()};
}

Job LogNormalJob(size_t ops) {
  constexpr uint32_t kLive = 5000;
  std::mt19937 random(1);
  std::lognormal_distribution<double> sizes(std::log(150), 1.2);
  Trace trace = {.blocks = kLive};
  for (uint32_t i = 0; i < kLive + ops / 2; ++i) {
    const auto block = static_cast<uint32_t>(i < kLive ? i : random() % kLive);
    if (i >= kLive) trace.ops.push_back({0, block});
    trace.ops.push_back({static_cast<uint64_t>(std::clamp(sizes(random), 1.0, 20'000.0)), block});
  }
  return {"log-normal", WithLeftoversFreed(trace), kLive, trace.ops.size()};
}

}  // namespace headfirst::bench
