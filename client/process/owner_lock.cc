#include "client/process/owner_lock.h"

#include <fcntl.h>
#include <linux/magic.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include <absl/strings/str_cat.h>

#include "core/support/directory.h"
#include "core/support/text.h"

namespace headfirst::internal {
namespace {

bool LockByte(int fd, int command, off_t byte) {
  struct flock lock = {.l_type = F_WRLCK, .l_whence = SEEK_SET, .l_start = byte, .l_len = 1};
  return fcntl(fd, command, &lock) == 0;
}

absl::Status CannotLock(const std::string& folder, int error) {
  if (error != ENOENT) {
    return absl::ErrnoToStatus(error, "cannot make a lock file in " + Printable(folder));
  }
  return absl::UnavailableError(
      absl::StrCat(Printable(folder), " has been deleted, and no daemon has restored it"));
}

}  // namespace

absl::StatusOr<OwnerLock> OwnerLock::Take(const std::string& directory) {
  const std::string folder = EntryPath(directory, kAliveEntry);
  OwnerLock lock;
  lock.path_ = absl::StrCat(folder, "/", getpid(), "-XXXXXX");
  PrivateFd file([&] { return mkostemp(lock.path_.data(), O_CLOEXEC); });
  if (!file.valid()) return CannotLock(folder, errno);
  const int fd = file.get();
  // The daemon may be another user. It is the directory that keeps strangers out.
  if (!LockByte(fd, F_OFD_SETLK, 0) || fchmod(fd, 0644) != 0) return CannotLock(folder, errno);
  lock.mapping_ = PrivateMapping(fd, kTakenTickets * sizeof(uint64_t), PROT_NONE);
  if (lock.mapping_.get() == nullptr) return CannotLock(folder, errno);
  if (struct statfs fs = {}; fstatfs(fd, &fs) != 0 || fs.f_type != TMPFS_MAGIC) {
    lock.file_ = std::move(file);
  }
  lock.name_ = lock.path_.substr(folder.size() + 1);
  return lock;
}

PrivateFd OwnerLock::ShowPid() const {
  PrivateFd file([&] { return open(path_.c_str(), O_WRONLY | O_CLOEXEC); });
  LockByte(file.get(), F_SETLK, kPidLockByte);
  return file;
}

absl::StatusOr<std::span<uint64_t>> OwnerLock::MapTickets() const {
  const PrivateFd file([&] { return open(path_.c_str(), O_RDWR | O_CLOEXEC); });
  int error =
      file.valid() ? posix_fallocate(file.get(), 0, static_cast<off_t>(mapping_.size())) : errno;
  if (error == 0 && mprotect(mapping_.get(), mapping_.size(), PROT_READ | PROT_WRITE) != 0)
    error = errno;
  if (error != 0) return absl::ErrnoToStatus(error, "cannot write " + Printable(path_));
  return std::span(reinterpret_cast<uint64_t*>(mapping_.get()), kTakenTickets);
}

void OwnerLock::PassToChild() const {
  internal::PassToChild(mapping_);
  internal::PassToChild(file_);
}

}  // namespace headfirst::internal
