#include "client/cli/top.h"

#include <sys/ioctl.h>
#include <unistd.h>

#include <absl/strings/str_format.h>
#include <absl/time/clock.h>

#include "client/cli/names.h"
#include "client/cli/stub.h"
#include "core/support/clock.h"
#include "core/support/status_macros.h"
#include "core/support/text.h"
#include "headfirst/size.h"

namespace headfirst::cli {
namespace {

class Screen {
 public:
  void Draw(const Stub& stub, const v1::Stats& stats, v1::ListOwnersResponse list,
            const v1::ListNamesResponse& names) {
    winsize window = {};
    const bool terminal = ioctl(STDOUT_FILENO, TIOCGWINSZ, &window) == 0;
    std::fputs(terminal ? "\x1b[H\x1b[J" : "\n", stdout);
    DrawStats(stats);
    std::fputs(DescribeSimulation(names).c_str(), stdout);
    const int other_lines = 9 + DrawBarriers(stub, names);
    std::puts("");

    auto& owners = *list.mutable_owners();
    std::stable_sort(owners.begin(), owners.end(),
                     [](const auto& a, const auto& b) { return a.bytes() > b.bytes(); });
    const int room = window.ws_row > other_lines ? window.ws_row - other_lines : 20;
    Table table = {{"pid", "blocks", "size", "open", "label", "resident"}};
    for (int i = 0; i < std::min(owners.size(), room); ++i) {
      const std::optional<ProcessInfo> process = stub.ProcessOf(owners[i].owner());
      table.push_back({std::to_string(owners[i].owner().pid()), WithCommas(owners[i].blocks()),
                       FormatSize(owners[i].bytes()), WithCommas(owners[i].references()),
                       owners[i].owner().label(),
                       process ? FormatSize(process->resident_bytes) : "",
                       process && process->stopped ? "stopped" : ""});
    }
    PrintTable(table, "rrrrlrl");
    std::fflush(stdout);
  }

 private:
  // Returns the number of lines.
  static int DrawBarriers(const Stub& stub, const v1::ListNamesResponse& names) {
    constexpr int kMostLines = 4;
    int lines = 0;
    for (const v1::NameInfo& info : names.names()) {
      const std::string missing = DescribeMissing(stub, info);
      if (missing.empty()) continue;
      absl::PrintF("missing at the barrier %s: %s\n", Quoted(info.name()), Printable(missing));
      if (++lines == kMostLines) break;
    }
    return lines;
  }

  void DrawStats(const v1::Stats& stats) {
    constexpr uint64_t kBarWidth = 30;
    const absl::Time now = SteadyNow();
    const bool is_first = last_time_ == absl::InfinitePast();
    const auto rate = [&](uint64_t (v1::Stats::*count)() const) {
      if (is_first) return WithCommas((stats.*count)());
      const uint64_t more = (stats.*count)() - std::min((stats.*count)(), (last_.*count)());
      return WithCommas(static_cast<uint64_t>(static_cast<double>(more) /
                                              absl::ToDoubleSeconds(now - last_time_)));
    };
    const uint64_t filled = kBarWidth - kBarWidth * stats.free_bytes() / stats.region_bytes();
    absl::PrintF("[%-*s] %s of %s in %s blocks\n", kBarWidth,
                 std::string(stats.used_blocks() == 0 ? 0 : filled, '#'),
                 FormatSize(stats.used_bytes()), FormatSize(stats.region_bytes()),
                 WithCommas(stats.used_blocks()));
    if (stats.resident_bytes() < stats.region_bytes())
      absl::PrintF("resident %s, ", FormatSize(stats.resident_bytes()));
    absl::PrintF("largest gap %s, fragmentation %s, peak %s\n",
                 FormatSize(stats.largest_allocatable_bytes()),
                 FormatSize(stats.external_fragmentation_bytes()),
                 FormatSize(stats.peak_used_bytes()));
    absl::PrintF("%s: %s allocations, %s frees, %s refusals\n", is_first ? "in all" : "each second",
                 rate(&v1::Stats::allocations), rate(&v1::Stats::frees),
                 rate(&v1::Stats::refusals));
    absl::PrintF("%d owners, %d names, %d waiting calls, %d damaged headers\n", stats.owners(),
                 stats.published_names(), stats.waiting_calls(), stats.damaged_headers());
    last_ = stats;
    last_time_ = now;
  }

  v1::Stats last_;
  absl::Time last_time_ = absl::InfinitePast();
};

// Until the count is reached or the connection is lost.
absl::Status Follow(const CommonOptions& common, const TopOptions& options, uint64_t& shown) {
  HF_ASSIGN_OR_RETURN(Stub stub, Stub::Open(common));
  v1::WatchStatsRequest request;
  request.set_interval_ms(
      static_cast<uint32_t>(std::clamp(1000 * options.interval_seconds, 1., 1e9)));
  internal::Connection::Stream& stream = stub.connection().Begin("WatchStats", {});
  stub.connection().Send(stream, request, /*last=*/true);
  for (Screen screen; options.count == 0 || shown < options.count; ++shown) {
    v1::Stats stats;
    HF_RETURN_IF_ERROR(stub.connection().Receive(stream, stats, {}));
    if (common.json) {
      PrintJson(stats);
      continue;
    }
    HF_ASSIGN_OR_RETURN(auto owners,
                        stub.Call<v1::ListOwnersResponse>("ListOwners", v1::ListOwnersRequest(),
                                                          absl::InfiniteDuration()));
    v1::ListNamesResponse names;
    if (stats.barriers() != 0) {
      HF_ASSIGN_OR_RETURN(names, stub.Names());
    }
    screen.Draw(stub, stats, std::move(owners), names);
  }
  return absl::OkStatus();
}

}  // namespace

Outcome Top(const CommonOptions& common, const TopOptions& options) {
  for (uint64_t shown = 0;; absl::SleepFor(absl::Milliseconds(200))) {
    const uint64_t before = shown;
    const absl::Status status = Follow(common, options, shown);
    if (status.ok()) return Exit::kYes;
    if (shown == 0 || !absl::IsUnavailable(status)) return status;
    if (shown != before) std::fputs("headfirst: the daemon has gone; waiting for it\n", stderr);
  }
}

}  // namespace headfirst::cli
