#include "client/cli/replay.h"

#include <algorithm>
#include <chrono>
#include <cstdio>

#include <absl/strings/str_cat.h>
#include <absl/strings/str_format.h>
#include <nlohmann/json.hpp>

#include "client/cli/fit.h"
#include "client/cli/progress.h"
#include "client/cli/trace/trace.h"
#include "core/support/status_macros.h"
#include "headfirst/client.h"
#include "headfirst/size.h"

namespace headfirst::cli {
namespace {

struct Result {
  uint64_t allocations = 0;  // Asked for, the refused ones included.
  uint64_t refusals = 0;
  uint64_t frees = 0;
  uint64_t held_by_others_bytes = 0;  // When the run began.
  double seconds = 0;
  Stats at_peak;

  double ops_per_second() const { return static_cast<double>(allocations + frees) / seconds; }
};

// Play runs on either of the next two. Allocate gives false for a refusal, and Free for the block
// of a refused request.
class LocalTarget {
 public:
  static constexpr size_t kOpsPerUpdate = 65'536;

  LocalTarget(Heap heap, uint32_t blocks) : heap_(std::move(heap)), offsets_(blocks) {}

  absl::StatusOr<bool> Allocate(TraceOp op) {
    const auto extent = heap_.Allocate(op.size);
    offsets_[op.block] = extent ? extent->offset : 0;
    return extent.has_value();
  }
  absl::StatusOr<bool> Free(TraceOp op) {
    return offsets_[op.block] != 0 && heap_.Free(offsets_[op.block]);
  }
  absl::StatusOr<Stats> GetStats() const {
    const HeapStats stats = heap_.Stats();
    return Stats{
        .region_bytes = stats.region_bytes,
        .used_bytes = stats.used_bytes,
        .free_bytes = stats.free_bytes,
        .free_blocks = stats.free_blocks,
        .largest_allocatable_bytes = stats.largest_allocatable_bytes,
        .external_fragmentation_bytes = stats.external_fragmentation_bytes,
        .policy = PolicyName(heap_.options().policy),
        .head_reserve_percent = static_cast<uint32_t>(heap_.options().head_reserve_percent)};
  }

 private:
  Heap heap_;
  std::vector<uint64_t> offsets_;
};

// Its handles free whatever the trace leaves live.
class DaemonTarget {
 public:
  static constexpr size_t kOpsPerUpdate = 64;

  DaemonTarget(Client client, uint32_t blocks) : client_(std::move(client)), blocks_(blocks) {}

  absl::StatusOr<bool> Allocate(TraceOp op) {
    absl::StatusOr<Block> block = client_.Allocate(op.size);
    if (absl::IsResourceExhausted(block.status())) return false;
    HF_ASSIGN_OR_RETURN(blocks_[op.block], std::move(block));
    return true;
  }
  absl::StatusOr<bool> Free(TraceOp op) {
    if (!blocks_[op.block]) return false;
    HF_RETURN_IF_ERROR(blocks_[op.block].Free());
    return true;
  }
  absl::StatusOr<Stats> GetStats() { return client_.GetStats(); }

 private:
  Client client_;
  std::vector<Block> blocks_;
};

template <typename Target>
absl::StatusOr<Result> Play(const Trace& trace, Target target) {
  Result report;
  HF_ASSIGN_OR_RETURN(const Stats before, target.GetStats());
  report.held_by_others_bytes = before.used_bytes;
  Progress progress("replaying", trace.ops.size());
  const auto start = std::chrono::steady_clock::now();
  for (size_t i = 0; i < trace.ops.size(); ++i) {
    const TraceOp op = trace.ops[i];
    if (op.size == 0) {
      HF_ASSIGN_OR_RETURN(const bool freed, target.Free(op));
      if (freed) ++report.frees;
    } else {
      HF_ASSIGN_OR_RETURN(const bool served, target.Allocate(op));
      ++report.allocations;
      if (!served) ++report.refusals;
    }
    if (i == trace.peak_op) {
      HF_ASSIGN_OR_RETURN(report.at_peak, target.GetStats());
    }
    if (i % Target::kOpsPerUpdate == 0) progress.Update(i);
  }
  const std::chrono::duration<double> elapsed = std::chrono::steady_clock::now() - start;
  report.seconds = std::max(elapsed.count(), 1e-9);
  return report;
}

absl::StatusOr<Result> Run(const Trace& trace, const CommonOptions& common,
                           const ReplayOptions& options) {
  if (options.local) {
    HF_ASSIGN_OR_RETURN(Heap heap, Heap::Create(options.heap));
    return Play(trace, LocalTarget(std::move(heap), trace.blocks));
  }
  HF_ASSIGN_OR_RETURN(Client client, Client::Connect({.dir = common.dir, .label = "replay"}));
  return Play(trace, DaemonTarget(std::move(client), trace.blocks));
}

double Ratio(uint64_t part, uint64_t whole) {
  return whole == 0 ? 0 : static_cast<double>(part) / static_cast<double>(whole);
}

bool HasReserve(const std::string& policy) { return policy == PolicyName(Policy::kHeadFirst); }

Json ReserveJson(const std::string& policy, uint32_t percent) {
  return HasReserve(policy) ? Json(percent) : Json();
}

std::string PolicyText(const std::string& policy, uint32_t percent) {
  return HasReserve(policy) ? absl::StrCat(policy, ", reserve ", percent, "%") : policy;
}

Json ToJson(const Trace& trace, const Result& report, const std::vector<Fit>& fits) {
  const Stats& stats = report.at_peak;
  Json json = {{"fits", report.refusals == 0},
               {"region_bytes", stats.region_bytes},
               {"policy", stats.policy},
               {"head_reserve_percent", ReserveJson(stats.policy, stats.head_reserve_percent)},
               {"held_by_others_bytes", report.held_by_others_bytes},
               {"allocations", report.allocations},
               {"refusals", report.refusals},
               {"frees", report.frees},
               {"peak_bytes", trace.peak_bytes},
               {"at_peak",
                {{"free_bytes", stats.free_bytes},
                 {"free_blocks", stats.free_blocks},
                 {"largest_allocatable_bytes", stats.largest_allocatable_bytes},
                 {"external_fragmentation_bytes", stats.external_fragmentation_bytes}}},
               {"seconds", report.seconds},
               {"ops_per_second", report.ops_per_second()}};
  for (const Fit& fit : fits) {
    const auto& region = fit.region_bytes;
    json["smallest_regions"].push_back(
        {{"policy", PolicyName(fit.policy)},
         {"head_reserve_percent", ReserveJson(PolicyName(fit.policy), fit.head_reserve_percent)},
         {"region_bytes", region ? Json(*region) : Json()},
         {"ratio", region ? Json(Ratio(*region, trace.peak_bytes)) : Json()}});
  }
  return json;
}

void PrintReport(const Trace& trace, const Result& report) {
  const Stats& stats = report.at_peak;
  const uint64_t scattered = stats.external_fragmentation_bytes;
  Table rows = {
      {"fits", report.refusals == 0 ? "yes" : "no (--local --fit finds a region that serves)"},
      {"region", absl::StrCat(FormatSize(stats.region_bytes), ", ",
                              PolicyText(stats.policy, stats.head_reserve_percent))},
      {"refusals", absl::StrCat(WithCommas(report.refusals), " of ", WithCommas(report.allocations),
                                " allocations")},
      {"peak", absl::StrFormat("%s (%s bytes with headers)", FormatSize(trace.peak_bytes),
                               WithCommas(trace.peak_bytes))},
      {"fragmentation",
       absl::StrFormat("%.1f%% at the peak (%s of %s free is outside the largest hole)",
                       100 * Ratio(scattered, stats.free_bytes), FormatSize(scattered),
                       FormatSize(stats.free_bytes))},
      {"speed", absl::StrFormat("%s operations a second (%s in %.3f s)",
                                WithCommas(static_cast<uint64_t>(report.ops_per_second())),
                                WithCommas(report.allocations + report.frees), report.seconds)}};
  if (report.held_by_others_bytes != 0) {
    rows.push_back({"held by others", FormatSize(report.held_by_others_bytes) + " at the start"});
  }
  PrintTable(rows, "ll");
}

void PrintFits(const Trace& trace, const std::vector<Fit>& fits) {
  Table rows = {{"policy", "smallest region", "bytes", "over peak"}};
  for (const Fit& fit : fits) {
    const std::string policy = PolicyText(PolicyName(fit.policy), fit.head_reserve_percent);
    if (const auto& region = fit.region_bytes) {
      // No commas, so that the figure can be given to --size.
      rows.push_back({policy, FormatSize(*region), absl::StrCat(*region),
                      absl::StrFormat("%.2f", Ratio(*region, trace.peak_bytes))});
    } else {
      rows.push_back({policy, "none up to " + FormatSize(kMaxRegionBytes), "-", "-"});
    }
  }
  std::puts("");
  PrintTable(rows, "lrrr");
  std::puts(
      "\nEach region was grown from the peak in steps until nothing was refused. A larger one can\n"
      "still refuse, because its layout differs: check the size that you choose with --size.");
}

}  // namespace

Outcome Replay(const CommonOptions& common, const ReplayOptions& options) {
  if (options.fit && !options.local) {
    return absl::InvalidArgumentError("--fit tries many regions and a daemon has one: add --local");
  }
  HF_ASSIGN_OR_RETURN(const Trace trace, ReadTrace(options.trace));
  for (const std::string& note : trace.notes) absl::FPrintF(stderr, "note: %s\n", note);
  HF_ASSIGN_OR_RETURN(const Result report, Run(trace, common, options));
  std::vector<Fit> fits;
  if (options.fit) {
    HF_ASSIGN_OR_RETURN(fits, FindFits(trace, options.heap.head_reserve_percent));
  }
  if (common.json) {
    PrintJson(ToJson(trace, report, fits));
  } else {
    PrintReport(trace, report);
    if (options.fit) PrintFits(trace, fits);
  }
  return Exit::kYes;
}

}  // namespace headfirst::cli
