// What the daemon's cgroups, of version 1 or 2, say about its memory.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "core/support/cgroup_hierarchy.h"

namespace headfirst::server {

struct MemoryReading {
  std::string file;  // That sets the limit.
  uint64_t limit = 0;
  uint64_t used = 0;  // Without the caches that the kernel can drop.

  // What stays free for page tables, and for the job's processes to grow into.
  uint64_t headroom() const;
  uint64_t capacity() const { return limit - headroom(); }
  uint64_t room() const { return capacity() > used ? capacity() - used : 0; }
};

class Cgroups {
 public:
  // `proc` is the process's folder in /proc.
  explicit Cgroups(std::string proc = "/proc/self") : hierarchy_("memory", std::move(proc)) {}

  // One for each limit on the cgroup that the process is in now, or on an ancestor.
  std::vector<MemoryReading> ReadMemoryLimits() const;

 private:
  CgroupHierarchy hierarchy_;
};

}  // namespace headfirst::server
