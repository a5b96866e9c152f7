// The format of static memory planners: a table of buffers and when each is live.
#include <algorithm>
#include <tuple>

#include <absl/strings/match.h>
#include <absl/strings/str_cat.h>

#include "client/cli/trace/formats.h"
#include "core/support/status_macros.h"
#include "core/support/text.h"

namespace headfirst::trace {
namespace {

struct Event {
  uint64_t time = 0;
  bool allocates = false;
  uint64_t line = 0;
  uint64_t id = 0;
  uint64_t size = 0;
};

struct Schedule {
  absl::flat_hash_map<std::string, uint64_t> ids;  // The file's ids are any text.
  std::vector<Event> events;
};

absl::Status ReadRow(const LineReader& lines, const Header& header, Schedule& schedule) {
  HF_ASSIGN_OR_RETURN(const Fields row, header.Row(lines.line()));
  for (const char* sum : {"total", "totals", "grand total", "sum"}) {
    if (!absl::EqualsIgnoreCase(row[0], sum)) continue;
    return absl::InvalidArgumentError(
        absl::StrCat("the row ", Quoted(row[0]),
                     " looks like a sum, not a buffer: remove it, or rename the buffer"));
  }
  HF_ASSIGN_OR_RETURN(const uint64_t lower, ParseNumber("lower time", row[1]));
  HF_ASSIGN_OR_RETURN(const uint64_t upper, ParseNumber("upper time", row[2]));
  HF_ASSIGN_OR_RETURN(const uint64_t size, ParseNumber("size", row[3]));
  if (upper <= lower) {
    return absl::InvalidArgumentError(absl::StrCat("the lifetime [", lower, ", ", upper,
                                                   ") is empty: make upper greater than lower"));
  }
  const uint64_t id = schedule.ids.try_emplace(row[0], schedule.ids.size()).first->second;
  schedule.events.push_back({lower, true, lines.number(), id, size});
  schedule.events.push_back({upper, false, lines.number(), id});
  return absl::OkStatus();
}

absl::Status Apply(const Event& event, const Schedule& schedule, Builder& builder) {
  if (!event.allocates) {
    builder.Free(event.id);
    return absl::OkStatus();
  }
  if (!builder.IsLive(event.id)) return builder.Allocate(event.id, event.size);
  const auto named =
      std::ranges::find_if(schedule.ids, [&](const auto& id) { return id.second == event.id; });
  return absl::InvalidArgumentError(absl::StrCat("id ", Quoted(named->first),
                                                 " is already live at time ", event.time,
                                                 ": give each buffer an id of its own"));
}

}  // namespace

absl::Status ReadLifetimes(LineReader& lines, const Header& header, Builder& builder) {
  Schedule schedule;
  while (true) {
    HF_ASSIGN_OR_RETURN(const bool more, lines.Next());
    if (!more) break;
    HF_RETURN_IF_ERROR(lines.Blame(lines.number(), ReadRow(lines, header, schedule)));
  }
  // A lifetime excludes its upper time, so at equal times frees come first.
  std::ranges::sort(schedule.events, {}, [](const Event& event) {
    return std::tuple(event.time, event.allocates, event.line);
  });
  for (const Event& event : schedule.events) {
    HF_RETURN_IF_ERROR(lines.Blame(event.line, Apply(event, schedule, builder)));
  }
  return absl::OkStatus();
}

}  // namespace headfirst::trace
