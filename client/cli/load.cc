#include "client/cli/load.h"

#include <sys/prctl.h>
#include <sys/wait.h>

#include <csignal>
#include <span>
#include <thread>

#include <absl/strings/str_format.h>
#include <nlohmann/json.hpp>

#include "client/cli/progress.h"
#include "client/cli/stub.h"
#include "client/transport/deadline.h"
#include "core/support/clock.h"
#include "core/support/handles.h"
#include "core/support/status_macros.h"
#include "core/support/text.h"
#include "headfirst/size.h"

namespace headfirst::cli {
namespace {

using internal::Clock;

volatile std::sig_atomic_t interrupted = 0;

// The client processes, and the memory that they report in.
class Crew {
 public:
  explicit Crew(size_t clients)
      : memory_(MapAnonymous(sizeof(Tally) * (clients + 1))),
        tallies_(reinterpret_cast<Tally*>(memory_.get()), clients),
        phase_(*reinterpret_cast<std::atomic<Phase>*>(tallies_.data() + clients)) {}

  absl::Status Start(const std::string& dir, LoadOptions options) {
    for (Tally& tally : tallies_) {
      const pid_t pid = fork();
      if (pid < 0) return absl::ErrnoToStatus(errno, "cannot start that many --clients");
      if (pid == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        const absl::Status status = RunLoadClient(dir, options, phase_, tally);
        if (!status.ok()) absl::FPrintF(stderr, "headfirst: %s\n", Printable(status.message()));
        _exit(status.ok() ? 0 : 1);
      }
      ++options.seed;
      options.sabotage = false;
    }
    while (!std::ranges::all_of(tallies_, &Tally::ready) && Reap(WNOHANG) == 0 && !interrupted) {
      std::this_thread::sleep_for(std::chrono::milliseconds(2));
    }
    phase_ = Phase::kRunning;
    return absl::OkStatus();
  }

  // Returns how many have failed so far.
  int Reap(int flags) {
    for (int status = 0; TEMP_FAILURE_RETRY(waitpid(-1, &status, flags)) > 0;)
      failed_ += status != 0;
    return failed_;
  }

  void Stop() { phase_ = Phase::kDone; }
  std::span<const Tally> tallies() const { return tallies_; }

 private:
  static UniqueMapping MapAnonymous(size_t bytes) {
    void* address = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (address == MAP_FAILED) throw std::bad_alloc();
    return {static_cast<std::byte*>(address), {bytes}};
  }

  const UniqueMapping memory_;
  const std::span<Tally> tallies_;
  std::atomic<Phase>& phase_;
  int failed_ = 0;
};

absl::StatusOr<v1::Stats> ReadStats(const CommonOptions& common) {
  HF_ASSIGN_OR_RETURN(Stub stub, Stub::Open(common));
  return stub.Stats();
}

// Lets the time pass, and returns the stats of the moment when the region was fullest.
v1::Stats Watch(const CommonOptions& common, double seconds, Crew& crew) {
  constexpr absl::Duration kSampleEvery = absl::Milliseconds(100);
  const absl::Time start = SteadyNow();
  const absl::Time end = start + absl::Seconds(seconds);
  Progress progress("loading", absl::ToInt64Milliseconds(end - start));
  v1::Stats fullest;
  while (SteadyNow() < end && !interrupted && crew.Reap(WNOHANG) == 0 &&
         std::ranges::none_of(crew.tallies(), &Tally::harmed)) {
    absl::SleepFor(std::min(kSampleEvery, end - SteadyNow()));
    const absl::StatusOr<v1::Stats> stats = ReadStats(common);  // It may be restarting.
    if (stats.ok() && stats->used_bytes() >= fullest.used_bytes()) fullest = *stats;
    progress.Update(absl::ToInt64Milliseconds(SteadyNow() - start));
  }
  return fullest;
}

Json Summarize(const LoadOptions& options, double seconds, std::span<const Tally> tallies,
               const v1::Stats& fullest) {
  Json report = {{"clients", options.clients},
                 {"workload", options.workload},
                 {"way", options.way},
                 {"seconds", seconds}};
  const auto sum = [&](const char* name, uint64_t Tally::*field) {
    uint64_t total = 0;
    for (const Tally& tally : tallies) total += tally.*field;
    report[name] = total;
    return static_cast<double>(total);
  };
  const double allocations = sum("allocations", &Tally::allocations);
  const double operations = allocations + sum("frees", &Tally::frees);
  report["operations_per_second"] = static_cast<uint64_t>(operations / seconds);
  sum("refusals", &Tally::refusals);
  sum("damaged_blocks", &Tally::damaged_blocks);
  sum("lost_blocks", &Tally::lost_blocks);
  sum("leaked_blocks", &Tally::leaked_blocks);
  report["used_bytes"] = fullest.used_bytes();
  report["free_bytes"] = fullest.free_bytes();
  report["external_fragmentation_bytes"] = fullest.external_fragmentation_bytes();

  Histogram merged = {};
  Json buckets = Json::array();
  for (size_t i = 0; i < merged.counts.size(); ++i) {
    for (const Tally& tally : tallies) merged.counts[i] += tally.nanoseconds.counts[i];
    if (merged.counts[i] != 0) buckets.push_back({Histogram::TopOf(i), merged.counts[i]});
  }
  report["p50_ns"] = merged.Quantile(0.5);
  report["p99_ns"] = merged.Quantile(0.99);
  report["p999_ns"] = merged.Quantile(0.999);
  report["histogram_ns"] = buckets;
  return report;
}

void PrintReport(const Json& report) {
  const auto count = [&](const char* name) { return WithCommas(report[name]); };
  const auto time = [&](const char* name) {
    return absl::FormatDuration(absl::Nanoseconds(report[name].get<int64_t>()));
  };
  PrintTable(
      {{"run", absl::StrFormat("%s clients, %s workload, by %s, for %.1f s", count("clients"),
                               report["workload"].get<std::string>(),
                               report["way"].get<std::string>(), report["seconds"].get<double>())},
       {"throughput",
        absl::StrFormat("%s operations a second (%s allocations, %s frees)",
                        count("operations_per_second"), count("allocations"), count("frees"))},
       {report["way"] == "batch" ? "a batch" : "an allocation",
        absl::StrFormat("p50 %s, p99 %s, p99.9 %s", time("p50_ns"), time("p99_ns"),
                        time("p999_ns"))},
       {"refusals", count("refusals")},
       {"fragmentation",
        absl::StrFormat("%s of %s free, when %s was used",
                        FormatSize(report["external_fragmentation_bytes"]),
                        FormatSize(report["free_bytes"]), FormatSize(report["used_bytes"]))},
       {"blocks", absl::StrFormat("%s damaged, %s lost, %s leaked", count("damaged_blocks"),
                                  count("lost_blocks"), count("leaked_blocks"))}},
      "ll");
}

}  // namespace

Outcome Load(const CommonOptions& common, const LoadOptions& given) {
  if (given.max_size == 0) return absl::InvalidArgumentError("--max-size is 0: give at least 1");
  v1::Stats before;
  const auto deadline = internal::Deadline::After(absl::Seconds(given.wait_for_daemon_seconds));
  HF_RETURN_IF_ERROR(internal::Retry(deadline, [&]() -> absl::Status {
    HF_ASSIGN_OR_RETURN(before, ReadStats(common));
    return absl::OkStatus();
  }));
  LoadOptions options = given;
  if (options.live == 0) {  // Together, about a quarter of the region.
    const uint64_t share =
        before.region_bytes() / 4 / (options.max_size / 2 + 20) / options.clients;
    options.live = std::clamp<uint64_t>(share, 1, 8000);
  }
  for (const int stop : {SIGINT, SIGTERM}) std::signal(stop, [](int) { interrupted = 1; });

  Crew crew(options.clients);
  HF_RETURN_IF_ERROR(crew.Start(common.dir, options));
  const absl::Time start = SteadyNow();
  const v1::Stats fullest = Watch(common, options.seconds, crew);
  crew.Stop();
  const double seconds = std::max(absl::ToDoubleSeconds(SteadyNow() - start), 1e-9);
  const int failed = crew.Reap(0);

  Json report = Summarize(options, seconds, crew.tallies(), fullest);
  report["failed_clients"] = failed;
  common.json ? PrintJson(report) : PrintReport(report);
  if (failed != 0) return absl::AbortedError(absl::StrFormat("%d of the clients failed", failed));
  const bool sound =
      report["damaged_blocks"] == 0 && report["lost_blocks"] == 0 && report["leaked_blocks"] == 0;
  return sound ? Exit::kYes : Exit::kNo;
}

}  // namespace headfirst::cli
