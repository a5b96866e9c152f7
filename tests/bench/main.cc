// headfirst and its peers on the same work.
#include <cstdio>

#include "client/trace/workloads.h"
#include "tests/bench/heaps.h"

int main() {
  using namespace headfirst;  // NOLINT(google-build-using-namespace)
  std::vector<bench::Job> jobs = bench::RecordedJobs();
  jobs.push_back(bench::SteadyJob(400'000, kSteadyFloor));
  std::vector<bench::Medians> works;
  for (const bench::Job& job : jobs) {
    works.push_back(
        bench::Contest(job.name, 9,
                       {bench::Core("core", job, kDefaultRegionBytes),
                        bench::Boost("boost", job, 2 * kDefaultRegionBytes), bench::Glibc(job)}));
  }
  bench::PrintRatio("core", "boost", works);
  bench::PrintRatio("core", "glibc", works);
}
