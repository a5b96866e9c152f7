#include "server/region.h"

#include <sys/stat.h>

#include "core/status_macros.h"

namespace headfirst::server {

absl::StatusOr<Region> Region::Create(const Home& home, uint64_t bytes) {
  HF_ASSIGN_OR_RETURN(UniqueFd file, home.Create(kRegionEntry, Audience::kClients));
  HF_RETURN_IF_ERROR(home.Reserve(file.get(), kRegionEntry, bytes));
  UniqueMapping mapping = MapShared(file.get(), bytes);
  if (mapping == nullptr) return absl::ErrnoToStatus(errno, "cannot map the region");
  return Region(std::move(file), std::move(mapping));
}

uint64_t Region::inode() const {
  struct stat info = {};
  return fstat(fd(), &info) == 0 ? info.st_ino : 0;
}

}  // namespace headfirst::server
