#include "client/process/mapping.h"

#include <fcntl.h>
#include <sys/stat.h>

#include <absl/strings/numbers.h>
#include <absl/strings/str_cat.h>

#include "client/process/fork.h"
#include "core/support/directory.h"
#include "core/support/text.h"
#include "headfirst/heap.h"
#include "headfirst/size.h"

namespace headfirst::internal {
namespace {

bool WantedInCoreDumps() {
  const char* text = std::getenv("HEADFIRST_DUMP_REGION");
  bool wanted = false;
  return text != nullptr && absl::SimpleAtob(text, &wanted) && wanted;
}

}  // namespace

absl::StatusOr<std::shared_ptr<const Mapping>> Mapping::Open(const std::string& directory) {
  const std::string path = EntryPath(directory, kRegionEntry);
  const PrivateFd file([&] { return open(path.c_str(), O_RDWR | O_CLOEXEC); });
  if (!file.valid() && errno == ENOENT) {
    return absl::FailedPreconditionError(
        Printable(path) + " has been deleted: let the daemon's clients finish, then restart it");
  }
  struct stat info = {};
  if (!file.valid() || fstat(file.get(), &info) != 0) {
    return absl::ErrnoToStatus(errno, "cannot open " + Printable(path));
  }
  // Anyone can make a directory of this name first. One that the user chose is the user's to trust.
  if (directory == DefaultDirectory() && info.st_uid != geteuid()) {
    return absl::PermissionDeniedError(
        path + " belongs to another user: remove the directory, or use another with HEADFIRST_DIR");
  }

  const auto size = static_cast<size_t>(info.st_size);
  const size_t room = size + kMaxAlignment;
  void* start = mmap(nullptr, room, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  const bool sparse = static_cast<size_t>(info.st_blocks) * 512 < size;
  if (start == MAP_FAILED) {
    return absl::ResourceExhaustedError(absl::StrCat(
        "cannot map the ", FormatSize(size), " of ", Printable(path),
        ": raise ulimit -v, or run the daemon with a smaller ", sparse ? "--max-size" : "--size"));
  }
  UniqueMapping reservation(static_cast<std::byte*>(start), {room});
  const auto address = reinterpret_cast<uintptr_t>(start);
  std::byte* base = reservation.get() + (RoundUp(address, kMaxAlignment) - address);
  if (mmap(base, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_FIXED, file.get(), 0) ==
      MAP_FAILED) {
    return absl::ErrnoToStatus(errno, "cannot map " + Printable(path));
  }
  if (!WantedInCoreDumps()) madvise(base, size, MADV_DONTDUMP);
  return std::make_shared<const Mapping>(
      Mapping{std::move(reservation), {base, size}, info.st_ino, sparse});
}

}  // namespace headfirst::internal
