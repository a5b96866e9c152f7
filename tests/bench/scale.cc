#include <absl/strings/str_format.h>
#include <absl/time/clock.h>

#include "client/cli/trace/workloads.h"
#include "tests/bench/contenders.h"
#include "tests/bench/suites.h"

namespace headfirst::bench {
namespace {

using testing::Daemon;
using testing::Process;

void Footprint() {
  constexpr size_t kBlocks = 500'000;
  Daemon daemon;
  const Client client = daemon.Connect();
  const auto books = [&] {
    return daemon.process().ResidentBytes() + client.GetStats()->ledger_bytes;
  };
  PrintFigure("idle-resident", InMiB(daemon.process().ResidentBytes("VmRSS")), "MiB");
  const uint64_t idle = books();
  std::vector<std::vector<Block>> blocks(kBlocks / 1000);
  for (auto& some : blocks) some = client.AllocateMany(std::vector<uint64_t>(1000, 8)).value();
  PrintFigure("bookkeeping-per-block", static_cast<double>(books() - idle) / kBlocks, "bytes");

  std::vector<double> times(5);
  for (double& time : times) {
    daemon.process().Kill();
    const double start = NowNanoseconds();
    daemon.Restart();
    client.Allocate(8).value();
    time = (NowNanoseconds() - start) / 1e6;
  }
  PrintFigure("restart-with-500000-blocks", Median(times), "ms");
}

void Soak() {
  Daemon daemon;
  const Client client = daemon.Connect();
  const Job job = SteadyJob(1'000'000, kSteadyFloor);
  const Contender batches = InBatches(job, daemon);
  for (int millions = 1; millions <= 50; ++millions) {
    batches.run();
    if (millions != 1 && millions % 25 != 0) continue;
    const std::string after = absl::StrFormat("-after-%d-million", millions);
    PrintFigure("memory" + after, InMiB(daemon.process().ResidentBytes()), "MiB");
    PrintFigure("ledger" + after, InMiB(client.GetStats()->ledger_bytes), "MiB");
  }
}

void Crowd() {
  Daemon daemon;
  const Client client = daemon.Connect();
  std::vector<Process> crowd;
  while (crowd.size() < 500) {
    crowd
        .emplace_back([&](const testing::Line& parent) -> bool {
          const Block block = client.Allocate(1000).value();
          parent.Say();
          testing::SleepForever();
        })
        .line()
        .Hear();
  }
  clockid_t clock = 0;
  clock_getcpuclockid(daemon.process().pid(), &clock);
  const auto cpu = [&] {
    timespec time = {};
    clock_gettime(clock, &time);
    return absl::DurationFromTimespec(time);
  };
  const absl::Duration before = cpu();
  absl::SleepFor(absl::Seconds(5));
  PrintFigure("idle-cpu-with-500-attached",
              100 * absl::FDivDuration(cpu() - before, absl::Seconds(5)), "%");

  std::vector<double> times;
  for (; times.size() < 50; crowd.pop_back()) {
    absl::SleepFor(absl::Milliseconds(times.size() % 30));  // At any point of the daemon's rounds.
    const double start = NowNanoseconds();
    crowd.back().Signal(SIGKILL);
    testing::Eventually([&] { return client.GetStats()->used_blocks < crowd.size(); });
    times.push_back((NowNanoseconds() - start) / 1e6);
  }
  PrintFigure("kill-to-reclaim-median", Median(times), "ms");
  PrintFigure("kill-to-reclaim-worst-of-50", std::ranges::max(times), "ms");
}

}  // namespace

void MeasureScale() {
  Footprint();
  Soak();
  Crowd();
}

}  // namespace headfirst::bench
