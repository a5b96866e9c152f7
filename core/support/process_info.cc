#include "core/support/process_info.h"

#include <unistd.h>

#include <algorithm>
#include <ctime>
#include <filesystem>

#include <absl/strings/numbers.h>
#include <absl/strings/str_cat.h>
#include <absl/strings/str_join.h>
#include <absl/strings/str_split.h>
#include <absl/strings/strip.h>

#include "core/support/directory.h"
#include "core/support/system_files.h"

namespace headfirst {

std::optional<ProcessInfo> ReadProcess(pid_t pid) {
  // The name is between parentheses, and may hold any character.
  const std::string stat = absl::StrJoin(ReadLines(absl::StrCat("/proc/", pid, "/stat")), "\n");
  const size_t name_begin = stat.find('(') + 1;
  const size_t name_end = stat.rfind(") ");
  if (name_end == std::string::npos) return std::nullopt;
  const std::vector<absl::string_view> fields =
      absl::StrSplit(absl::string_view(stat).substr(name_end + 2), ' ');
  // As proc(5) numbers them.
  enum Field { kState = 3, kParent, kGroup, kStartTicks = 22, kResidentPages = 24 };
  if (fields.size() <= kResidentPages - kState) return std::nullopt;
  const auto number = [&](Field field) {
    uint64_t value = 0;
    return absl::SimpleAtoi(fields[field - kState], &value) ? value : 0;
  };
  timespec uptime = {};
  clock_gettime(CLOCK_BOOTTIME, &uptime);
  const uint64_t start_seconds = number(kStartTicks) / sysconf(_SC_CLK_TCK);
  return ProcessInfo{
      .pid = pid,
      .parent = static_cast<pid_t>(number(kParent)),
      .group = static_cast<pid_t>(number(kGroup)),
      .name = stat.substr(name_begin, name_end - name_begin),
      .stopped = fields[0] == "T" || fields[0] == "t",
      .age_seconds = uptime.tv_sec - std::min<uint64_t>(start_seconds, uptime.tv_sec),
      .resident_bytes = number(kResidentPages) * getpagesize()};
}

std::vector<ProcessInfo> ReadAllProcesses() {
  std::vector<ProcessInfo> all;
  std::error_code error;
  for (std::filesystem::directory_iterator entry("/proc", error), end; entry != end;
       entry.increment(error)) {
    pid_t pid = 0;
    if (!absl::SimpleAtoi(entry->path().filename().string(), &pid)) continue;
    if (std::optional<ProcessInfo> process = ReadProcess(pid)) all.push_back(*std::move(process));
  }
  return all;
}

std::optional<ProcessInfo> ReadOwnerProcess(uint32_t pid, uint64_t region_inode) {
  std::optional<ProcessInfo> process = ReadProcess(static_cast<pid_t>(pid));
  if (!process || process->name == kDaemonProgram) return std::nullopt;
  for (const MappedRegion& region : RegionsMappedBy(process->pid)) {
    if (region.inode == region_inode) return process;
  }
  return std::nullopt;
}

std::vector<MappedRegion> RegionsMappedBy(pid_t pid) {
  const std::string suffix = EntryPath("", kRegionEntry);
  std::vector<MappedRegion> regions;
  for (const std::string& mapping : ReadLines(absl::StrCat("/proc/", pid, "/maps"))) {
    absl::string_view line = mapping;
    if (!absl::ConsumeSuffix(&line, suffix)) continue;
    // The addresses, permissions, offset, device and inode, and then the path.
    const std::vector<absl::string_view> fields = absl::StrSplit(line, absl::MaxSplits(' ', 5));
    if (uint64_t inode = 0; fields.size() == 6 && absl::SimpleAtoi(fields[4], &inode))
      regions.push_back({std::string(absl::StripLeadingAsciiWhitespace(fields[5])), inode});
  }
  return regions;
}

}  // namespace headfirst
