// headfirst and its peers on the same work. scripts/bench runs it.
#include <iostream>
#include <random>

#include "client/cli/trace/workloads.h"
#include "tests/bench/contenders.h"
#include "tests/bench/suites.h"

namespace headfirst::bench {
namespace {

// Boost's larger headers and 16-byte granule need more room for the same work.
constexpr uint64_t kBoostBytes = 2 * kDefaultRegionBytes;

// Objects of up to 2 KiB, replaced at random. The sizes in use move on every 20,000 of them, so
// that what was freed earlier stops fitting.
Job ShiftingSizesJob() {
  constexpr uint32_t kLive = 2000;
  std::mt19937 random(1);
  Trace trace = {.blocks = kLive};
  for (uint32_t i = 0; i < 200'000; ++i) {
    const auto block = static_cast<uint32_t>(i < kLive ? i : random() % kLive);
    if (i >= kLive) trace.ops.push_back({0, block});
    trace.ops.push_back({1 + i / 20'000 * 7 % 10 * 200 + random() % 200, block});
  }
  for (uint32_t block = 0; block < kLive; ++block) trace.ops.push_back({0, block});
  return {"shifting-sizes", trace, 0, trace.ops.size()};
}

void CompareWithPeers(int rounds) {
  std::puts("# time WORK CONTENDER MEDIAN MIN MAX, in nanoseconds per operation");
  const testing::Daemon daemon;
  std::vector<Job> jobs = RecordedJobs();
  const Job& steady = jobs.emplace_back(SteadyJob(400'000, kSteadyFloor));
  std::vector<Medians> works;
  for (const Job& job : jobs) {
    std::vector contenders = {Core("core", job, kDefaultRegionBytes), InArena(job, daemon),
                              Boost("boost", job, kBoostBytes), Glibc(job), Mimalloc(job)};
    if (const auto newest = NewestMimalloc(job)) contenders.push_back(*newest);
    if (&job == &steady) contenders.push_back(InBatches(job, daemon));
    works.push_back(Contest(job.name, rounds, contenders));
  }
  const Medians pair = Contest(
      "steady", rounds, {InTwoArenas(steady, daemon), BoostInTwoProcesses(steady, kBoostBytes)});

  const Job large = SteadyJob(400'000, 200'000);
  const Medians crowded =
      Contest("steady-200k", rounds,
              {Core("core-200k", large, 256 * kMiB), Boost("boost-200k", large, 256 * kMiB)});

  const Job shifting = ShiftingSizesJob();
  const Medians shifted = Contest(shifting.name, rounds,
                                  {{"arena-shifting", InArena(shifting, daemon).run},
                                   {"mimalloc-shifting", Mimalloc(shifting).run}});

  const Job log_normal = LogNormalJob(400'000);
  std::vector for_aligned = {InArenaAt16(log_normal, daemon), Mimalloc(log_normal)};
  if (const auto newest = NewestMimalloc(log_normal)) for_aligned.push_back(*newest);
  const Medians aligned = Contest(log_normal.name, rounds, for_aligned);

  const Job few = FewLiveJob(400'000);
  std::vector for_few = {InArena(few, daemon), Boost("boost", few, kBoostBytes)};
  if (const std::optional<Contender> iceoryx = Iceoryx(few)) for_few.push_back(*iceoryx);
  const Medians loans = Contest(few.name, rounds, for_few);
  for_few.clear();

  PrintRatio("core", "boost", works);
  PrintRatio("core", "glibc", works);
  PrintRatio("batch", "boost", {works.back()});
  PrintRatio("arena", "boost", works);
  PrintRatio("arena-2p", "boost-2p", {pair});
  PrintRatio("core-200k", "boost-200k", {crowded});
  PrintRatio("core", "mimalloc", works);
  PrintRatio("arena", "mimalloc", works);
  PrintRatio("arena-shifting", "mimalloc-shifting", {shifted});
  PrintRatio("arena-16", "mimalloc", {aligned});
  if (aligned.contains("mimalloc-newest")) {
    PrintRatio("core", "mimalloc-newest", works);
    PrintRatio("arena", "mimalloc-newest", works);
    PrintRatio("arena-16", "mimalloc-newest", {aligned});
  } else {
    std::puts("# the newest mimalloc was skipped: installing it needs micromamba, mamba or conda");
  }
  if (loans.contains("iceoryx")) return PrintRatio("arena", "iceoryx", {loans});
  std::puts("# iceoryx was skipped: iox-roudi did not start, perhaps because one is running");
}

void CompareManyClientsWithOne(int rounds) {
  for (const std::string size : {"16M", "512M", "auto"}) {
    const testing::Daemon daemon({"--size", size});
    const auto name = [&](int clients) {
      return "load-" + std::to_string(clients) + (size == "16M" ? "" : "-" + size);
    };
    std::vector<Contender> contenders;
    for (const int clients : {1, 8, 64}) contenders.push_back(Load(name(clients), clients, daemon));
    const Medians medians = Contest("load", rounds, contenders);
    for (const int clients : {8, 64}) PrintRatio(name(clients), name(1), {medians});
  }
}

void CompareTransports(int rounds) {
  const testing::Daemon daemon;
  const testing::Daemon without_lanes({"--no-lanes"});
  const Client lane = daemon.Connect();
  const Client socket = without_lanes.Connect();
  // These fork, which must come before gRPC's runtime starts here.
  PrintRatio("calls-64", "calls-64-socket",
             {Contest("64-clients", rounds,
                      {CrowdedCalls("calls-64", lane, 64, 1000),
                       CrowdedCalls("calls-64-socket", socket, 64, 100)})});
  PrintRatio(
      "busy-workers", "busy-workers-socket",
      {Contest("compute", rounds,
               {BusyWorkers("busy-workers", lane), BusyWorkers("busy-workers-socket", socket)})});
  PrintRatio(
      "cold-call", "cold-call-socket",
      {Contest("after-1-ms", rounds,
               {ColdCalls("cold-call", lane, 100), ColdCalls("cold-call-socket", socket, 100)})});
  PrintRatio("call", "empty-grpc",
             {Contest("round-trip", rounds,
                      {SingleCalls("call", lane, 2000, false),
                       SingleCalls("call-and-drop", lane, 2000, true),
                       SingleCalls("call-socket", socket, 2000, false), EmptyGrpc(2000)})});
}

int Main(const std::vector<std::string>& words) {
  const std::string suite = words.empty() ? "" : words[0];
  if (suite.empty() || suite == "--quick") {
    CompareWithPeers(suite.empty() ? 21 : 7);
    CompareWaysOfWorkingTogether(suite.empty() ? 21 : 7);
    ComparePipesWithMpi(suite.empty() ? 21 : 5);
    CompareSparseWithFixed(suite.empty() ? 21 : 7);
    CompareManyClientsWithOne(suite.empty() ? 3 : 1);
    CompareTransports(suite.empty() ? 21 : 7);
  } else if (suite == "heaps") {
    CompareWithPeers(21);
  } else if (suite == "load") {
    CompareManyClientsWithOne(3);
  } else if (suite == "together") {
    CompareWaysOfWorkingTogether(7);
  } else if (suite == "pipes") {
    ComparePipesWithMpi(7);
  } else if (suite == "calls") {
    CompareTransports(7);
  } else if (suite == "auto") {
    MeasureSparse();
  } else if (suite == "paper") {
    RepeatThePaper();
  } else if (suite == "scale") {
    MeasureScale();
  } else if (suite == "steady" && words.size() == 3) {
    Core("core", SteadyJob(std::stoul(words[2]), std::stoi(words[1])), 256 * kMiB).run();
  } else {
    std::cerr << "usage: bench [--quick | heaps | load | calls | together | pipes | auto | paper | "
                 "scale | "
                 "steady LIVE_BLOCKS OPERATIONS]\n";
    return 2;
  }
  return 0;
}

}  // namespace
}  // namespace headfirst::bench

int main(int argc, char** argv) { return headfirst::bench::Main({argv + 1, argv + argc}); }
