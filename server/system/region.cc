#include "server/system/region.h"

#include <fcntl.h>
#include <sys/stat.h>

#include <csignal>

#include <absl/strings/str_cat.h>

#include "core/support/status_macros.h"
#include "headfirst/size.h"
#include "server/system/huge_pages.h"
#include "server/system/process_limits.h"

namespace headfirst::server {
namespace {

// Set before the handler is.
struct {
  int fd;
  uintptr_t begin;
  uint64_t bytes;
  uint64_t page_bytes;
  bool sparse;
} guarded;

// A client can truncate the region or punch holes in it, and a header there is then a SIGBUS.
void OnBusError(int, siginfo_t* info, void*) {
  const int saved_errno = errno;
  const uint64_t offset = reinterpret_cast<uintptr_t>(info->si_addr) - guarded.begin;
  void* page = static_cast<std::byte*>(info->si_addr) - offset % guarded.page_bytes;
  // A sparse file gets just that page, and stays short until GrowBack notices.
  const uint64_t from = guarded.sparse ? offset - offset % guarded.page_bytes : 0;
  const uint64_t bytes =
      guarded.sparse ? std::min(guarded.page_bytes, guarded.bytes - from) : guarded.bytes;
  const bool mended =
      offset < guarded.bytes &&
      (fallocate(guarded.fd, 0, static_cast<off_t>(from), static_cast<off_t>(bytes)) == 0 ||
       mmap(page, guarded.page_bytes, PROT_READ | PROT_WRITE,
            MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0) == page);
  if (!mended) std::signal(SIGBUS, SIG_DFL);
  errno = saved_errno;
}

}  // namespace

absl::StatusOr<Region> Region::Create(const Directory& directory, uint64_t bytes, bool sparse) {
  HF_ASSIGN_OR_RETURN(UniqueFd file, directory.Create(kRegionEntry, Audience::kClients));
  return Map(directory, std::move(file), bytes, sparse);
}

absl::StatusOr<Region> Region::Open(const Directory& directory, uint64_t bytes, bool sparse) {
  HF_ASSIGN_OR_RETURN(UniqueFd file, directory.Open(kRegionEntry, Audience::kClients));
  return Map(directory, std::move(file), bytes, sparse);
}

absl::StatusOr<Region> Region::Map(const Directory& directory, UniqueFd file, uint64_t bytes,
                                   bool sparse) {
  const auto begin = [&] { ReserveHugePages(file.get(), bytes); };
  if (!sparse) HF_RETURN_IF_ERROR(directory.Reserve(file.get(), kRegionEntry, bytes, begin));
  if (sparse && FileSize(file.get()) < bytes) {
    HF_RETURN_IF_ERROR(CheckFileSizeLimit(directory.PathOf(kRegionEntry), bytes));
    if (ftruncate(file.get(), static_cast<off_t>(bytes)) != 0) {
      return absl::ErrnoToStatus(errno, "cannot size the region (give a smaller --max-size)");
    }
  }
  UniqueMapping mapping = MapForHugePages(file.get(), bytes);
  if (mapping == nullptr) {
    const int error = errno;
    return absl::ErrnoToStatus(error, absl::StrCat("cannot map the region's ", FormatSize(bytes),
                                                   " (raise ulimit -v, or give a smaller ",
                                                   sparse ? "--max-size" : "--size", ")"));
  }
  madvise(mapping.get(), bytes, MADV_DONTDUMP);
  guarded = {file.get(), reinterpret_cast<uintptr_t>(mapping.get()), bytes,
             static_cast<uint64_t>(getpagesize()), sparse};
  struct sigaction action = {};
  action.sa_sigaction = OnBusError;
  action.sa_flags = SA_SIGINFO;
  sigaction(SIGBUS, &action, nullptr);
  return Region(std::move(file), std::move(mapping), sparse);
}

bool Region::GrowBack() {
  return FileSize(fd()) < size() && ftruncate(fd(), static_cast<off_t>(size())) == 0;
}

uint64_t Region::resident_bytes() const {
  struct stat info = {};
  return fstat(fd(), &info) == 0 ? info.st_blocks * 512 : 0;
}

uint64_t Region::inode() const {
  struct stat info = {};
  return fstat(fd(), &info) == 0 ? info.st_ino : 0;
}

}  // namespace headfirst::server
