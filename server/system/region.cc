#include "server/system/region.h"

#include <fcntl.h>
#include <sys/stat.h>

#include <csignal>

#include "core/support/status_macros.h"

namespace headfirst::server {
namespace {

// Set before the handler is.
struct {
  int fd;
  uintptr_t begin;
  uint64_t bytes;
  uint64_t page_bytes;
} guarded;

// A client can truncate the region or punch holes in it, and a header there is then a SIGBUS.
void OnBusError(int, siginfo_t* info, void*) {
  const int saved_errno = errno;
  const uint64_t offset = reinterpret_cast<uintptr_t>(info->si_addr) - guarded.begin;
  void* page = static_cast<std::byte*>(info->si_addr) - offset % guarded.page_bytes;
  const bool mended = offset < guarded.bytes &&
                      (fallocate(guarded.fd, 0, 0, static_cast<off_t>(guarded.bytes)) == 0 ||
                       mmap(page, guarded.page_bytes, PROT_READ | PROT_WRITE,
                            MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0) == page);
  if (!mended) std::signal(SIGBUS, SIG_DFL);
  errno = saved_errno;
}

}  // namespace

absl::StatusOr<Region> Region::Create(const Directory& directory, uint64_t bytes) {
  HF_ASSIGN_OR_RETURN(UniqueFd file, directory.Create(kRegionEntry, Audience::kClients));
  return Map(directory, std::move(file), bytes);
}

absl::StatusOr<Region> Region::Open(const Directory& directory, uint64_t bytes) {
  HF_ASSIGN_OR_RETURN(UniqueFd file, directory.Open(kRegionEntry, Audience::kClients));
  return Map(directory, std::move(file), bytes);
}

absl::StatusOr<Region> Region::Map(const Directory& directory, UniqueFd file, uint64_t bytes) {
  HF_RETURN_IF_ERROR(directory.Reserve(file.get(), kRegionEntry, bytes));
  UniqueMapping mapping = MapShared(file.get(), bytes);
  if (mapping == nullptr) return absl::ErrnoToStatus(errno, "cannot map the region");
  guarded = {file.get(), reinterpret_cast<uintptr_t>(mapping.get()), bytes,
             static_cast<uint64_t>(getpagesize())};
  struct sigaction action = {};
  action.sa_sigaction = OnBusError;
  action.sa_flags = SA_SIGINFO;
  sigaction(SIGBUS, &action, nullptr);
  return Region(std::move(file), std::move(mapping));
}

uint64_t Region::inode() const {
  struct stat info = {};
  return fstat(fd(), &info) == 0 ? info.st_ino : 0;
}

}  // namespace headfirst::server
