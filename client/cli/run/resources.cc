#include "client/cli/run/resources.h"

#include <sched.h>
#include <unistd.h>

#include <cstdlib>
#include <utility>

#include <absl/strings/str_cat.h>

#include "core/support/system_files.h"

namespace headfirst::cli {
namespace {

// The cores' worth of time that the cgroup may use, rounded up. Nothing if it has no quota.
std::optional<uint64_t> ReadCpuQuota(const CgroupFolder& folder) {
  std::optional<uint64_t> quota, period;
  if (folder.version_1) {
    quota = ReadNumber(folder.path + "/cpu.cfs_quota_us");
    period = ReadNumber(folder.path + "/cpu.cfs_period_us");
  } else if (const auto words = ReadLines(folder.path + "/cpu.max", ' '); words.size() == 2) {
    quota = FindNumber({words[0]}, "");
    period = FindNumber({words[1]}, "");
  }
  if (!quota || period.value_or(0) == 0) return std::nullopt;
  return (*quota + *period - 1) / *period;
}

uint64_t CountCores() {
  cpu_set_t allowed;
  uint64_t cores = sched_getaffinity(0, sizeof allowed, &allowed) == 0
                       ? CPU_COUNT(&allowed)
                       : sysconf(_SC_NPROCESSORS_ONLN);
  for (const CgroupFolder& folder : CgroupHierarchy("cpu").Folders())
    cores = std::min(cores, ReadCpuQuota(folder).value_or(cores));
  return cores;
}

}  // namespace

void ShareCores(int ranks) {
  const char* chosen = std::getenv("OMP_NUM_THREADS");
  if (ranks == 1 || (chosen != nullptr && *chosen != '\0')) return;
  const std::string share = absl::StrCat(std::max<uint64_t>(1, CountCores() / ranks));
  setenv("OMP_NUM_THREADS", share.c_str(), /*replace=*/1);
  for (const char* variable : {"OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS"})
    setenv(variable, share.c_str(), /*replace=*/0);
}

bool OomWatch::HasKilled() {
  const uint64_t before = std::exchange(kills_, CountKills());
  return kills_ > before;
}

uint64_t OomWatch::CountKills() const {
  for (const CgroupFolder& folder : cgroups_.Folders()) {
    const char* file = folder.version_1 ? "/memory.oom_control" : "/memory.events";
    if (const auto kills = ReadNumber(folder.path + file, "oom_kill ")) return *kills;
  }
  return ReadNumber("/proc/vmstat", "oom_kill ").value_or(0);  // Of the whole system.
}

}  // namespace headfirst::cli
