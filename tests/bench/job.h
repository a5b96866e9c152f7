// A trace prepared for timing, and the one loop in which every allocator runs it.
#pragma once

#include <span>
#include <stdexcept>
#include <string>
#include <vector>

#include "client/cli/trace/trace.h"
#include "tests/bench/contest.h"

namespace headfirst::bench {

struct Job {
  std::string name;
  Trace trace;  // Ends with nothing live, so that an allocator can run it again.
  size_t timed_begin = 0;
  size_t timed_end = 0;

  std::span<const TraceOp> before() const { return std::span(trace.ops).first(timed_begin); }
  std::span<const TraceOp> timed() const {
    return std::span(trace.ops).first(timed_end).subspan(timed_begin);
  }
  std::span<const TraceOp> after() const { return std::span(trace.ops).subspan(timed_end); }
};

// The whole of each is timed, with the frees of what it leaves live.
std::vector<Job> RecordedJobs();
// Only the `ops` mixed requests are timed, not building the floor or taking it down.
Job SteadyJob(size_t ops, uint32_t floor);
// Each allocation frees the seventh before it, so that iceoryx can run it too.
Job FewLiveJob(size_t ops);
// 5,000 objects, replaced at random. Their sizes are log-normal, with a median of 150 bytes.
Job LogNormalJob(size_t ops);

// `allocator` has Allocate(size), whose result is false for a refusal, and Free(result).
template <typename Allocator, typename Handle>
[[gnu::noinline]] void Play(std::span<const TraceOp> ops, Allocator& allocator, Handle* handles) {
  for (const TraceOp op : ops) {
    if (op.size == 0) {
      allocator.Free(handles[op.block]);
    } else if (!(handles[op.block] = allocator.Allocate(op.size))) {
      throw std::runtime_error("an allocator refused a request");
    }
  }
}

// Nanoseconds per operation. `at_start` runs just before the clock starts.
template <typename Allocator>
double Time(
    const Job& job, Allocator& allocator, const std::function<void()>& at_start = [] {}) {
  std::vector<decltype(allocator.Allocate(1))> handles(job.trace.blocks);
  Play(job.before(), allocator, handles.data());
  at_start();
  const double start = NowNanoseconds();
  Play(job.timed(), allocator, handles.data());
  const double elapsed = NowNanoseconds() - start;
  Play(job.after(), allocator, handles.data());
  return elapsed / static_cast<double>(job.timed().size());
}

}  // namespace headfirst::bench
