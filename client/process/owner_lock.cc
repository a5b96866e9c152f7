#include "client/process/owner_lock.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <absl/strings/str_cat.h>

#include "core/support/directory.h"
#include "core/support/text.h"

namespace headfirst::internal {

absl::StatusOr<OwnerLock> OwnerLock::Take(const std::string& directory) {
  const std::string folder = EntryPath(directory, kAliveEntry);
  std::string path = absl::StrCat(folder, "/", getpid(), "-XXXXXX");
  PrivateFd file([&] { return mkostemp(path.data(), O_CLOEXEC); });
  struct flock lock = {.l_type = F_WRLCK, .l_whence = SEEK_SET};
  // The daemon may be another user. It is the directory that keeps strangers out.
  if (!file.valid() || fcntl(file.get(), F_SETLK, &lock) != 0 || fchmod(file.get(), 0644) != 0) {
    return absl::ErrnoToStatus(errno, "cannot make a lock file in " + Printable(folder));
  }
  return OwnerLock{path.substr(folder.size() + 1), std::move(file)};
}

}  // namespace headfirst::internal
