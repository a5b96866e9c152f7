#include "server/system/cgroup.h"

#include <algorithm>

#include "core/support/system_files.h"
#include "headfirst/limits.h"

namespace headfirst::server {
namespace {

// Version 1 writes "no limit" as a number near 2^63.
constexpr uint64_t kNoLimit = uint64_t{1} << 62;

// A tmpfs's pages count as cache too, but they are not on these lists.
uint64_t ReadUsed(const std::string& folder, bool version_1) {
  const std::vector<std::string> stat = ReadLines(folder + "/memory.stat");
  const std::string total = version_1 ? "total_" : "";
  uint64_t used =
      ReadNumber(folder + (version_1 ? "/memory.usage_in_bytes" : "/memory.current")).value_or(0);
  for (const char* cache : {"active_file ", "inactive_file ", "slab_reclaimable "}) {
    used -= std::min(used, FindNumber(stat, total + cache).value_or(0));
  }
  return used;
}

void ReadLevel(const std::string& folder, bool version_1, bool top,
               std::vector<MemoryReading>& readings) {
  MemoryReading lowest = {.limit = kNoLimit};
  const auto consider = [&](const char* name, absl::string_view key = "") {
    const std::string file = folder + name;
    const uint64_t limit = ReadNumber(file, key).value_or(kNoLimit);
    if (limit < lowest.limit) lowest = {file, limit};
  };
  if (version_1) {
    consider("/memory.limit_in_bytes");
    if (top) consider("/memory.stat", "hierarchical_memory_limit ");  // Of ancestors out of sight.
  } else {
    consider("/memory.max");
    consider("/memory.high");  // Beyond it, the kernel all but stops the daemon.
  }
  if (lowest.limit == kNoLimit) return;
  lowest.used = ReadUsed(folder, version_1);
  readings.push_back(std::move(lowest));
}

}  // namespace

uint64_t MemoryReading::headroom() const {
  return std::min(limit, std::clamp(limit / 16, 8 * kMiB, 256 * kMiB));
}

std::vector<MemoryReading> Cgroups::ReadMemoryLimits() const {
  std::vector<MemoryReading> readings;
  for (const CgroupFolder& folder : hierarchy_.Folders())
    ReadLevel(folder.path, folder.version_1, folder.top, readings);
  return readings;
}

}  // namespace headfirst::server
