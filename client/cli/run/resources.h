// The cores and the memory that a job has.
#pragma once

#include <cstdint>

#include "core/support/cgroup_hierarchy.h"

namespace headfirst::cli {

// Gives each of several ranks its share of the cores, through the variables of OpenMP and the BLAS
// libraries in this process's environment. It leaves them alone if OMP_NUM_THREADS is set.
void ShareCores(int ranks);

// Tells when the kernel has killed a process of this cgroup for lack of memory.
class OomWatch {
 public:
  // Whether that has happened since the last call.
  bool HasKilled();

 private:
  uint64_t CountKills() const;

  const CgroupHierarchy cgroups_{"memory"};
  uint64_t kills_ = CountKills();
};

inline constexpr const char* kOomAdvice =
    "the kernel killed a process for lack of memory: give the job a higher limit, or make it "
    "smaller";

}  // namespace headfirst::cli
