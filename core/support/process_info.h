// What /proc says about processes.
#pragma once

#include <sys/types.h>

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

namespace headfirst {

struct ProcessInfo {
  pid_t pid = 0;
  pid_t parent = 0;
  pid_t group = 0;
  std::string name;      // At most 15 bytes.
  bool stopped = false;  // By a signal or a debugger.
  uint64_t age_seconds = 0;
  uint64_t resident_bytes = 0;  // With the pages of the region that it has touched.
};

// Nothing if the process has ended.
std::optional<ProcessInfo> ReadProcess(pid_t pid);
std::vector<ProcessInfo> ReadAllProcesses();

// The same for an owner of the region that has this inode. Nothing if this PID is not that of a
// client of the region, as when the owner is in another PID namespace.
std::optional<ProcessInfo> ReadOwnerProcess(uint32_t pid, uint64_t region_inode);

struct MappedRegion {
  std::string directory;  // As that process sees it.
  uint64_t inode = 0;
};
std::vector<MappedRegion> RegionsMappedBy(pid_t pid);

inline constexpr const char* kDaemonProgram = "headfirstd";

}  // namespace headfirst
