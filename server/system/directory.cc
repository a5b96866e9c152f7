#include "server/system/directory.h"

#include <fcntl.h>
#include <grp.h>
#include <linux/magic.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#include <filesystem>

#include <absl/strings/numbers.h>
#include <absl/strings/str_cat.h>

#include "core/support/status_macros.h"
#include "core/support/text.h"
#include "headfirst/size.h"
#include "server/system/log.h"
#include "server/system/process_limits.h"

namespace headfirst::server {
namespace {

constexpr const char* kWritable = " (choose a --dir on a tmpfs that you can write to)";

absl::StatusOr<std::optional<gid_t>> FindGroup(const std::string& name) {
  if (name.empty()) return std::optional<gid_t>();
  if (const group* entry = getgrnam(name.c_str())) return std::optional(entry->gr_gid);
  if (gid_t number = 0; absl::SimpleAtoi(name, &number)) return std::optional(number);
  return absl::InvalidArgumentError(
      absl::StrCat("there is no group ", Quoted(name), ": give --group a group's name or number"));
}

absl::Status Untrusted(const std::string& path, absl::string_view why) {
  return absl::PermissionDeniedError(absl::StrCat(
      "refusing ", Printable(path), ": it ", why,
      ", so a stranger could have planted it; remove it, or choose a --dir that is yours alone"));
}

absl::Status CheckTrust(const std::string& path, const struct stat& info,
                        std::optional<gid_t> group) {
  if (S_ISLNK(info.st_mode)) return Untrusted(path, "is a symbolic link");
  if (!S_ISDIR(info.st_mode)) {
    return absl::InvalidArgumentError(
        absl::StrCat(Printable(path), " is not a directory: choose another --dir"));
  }
  if (info.st_uid != geteuid())
    return Untrusted(path, absl::StrCat("belongs to uid ", info.st_uid));
  if ((info.st_mode & S_IWOTH) != 0) return Untrusted(path, "is writable by everyone");
  if ((info.st_mode & S_IWGRP) != 0 && info.st_gid != group.value_or(getegid())) {
    return Untrusted(path, absl::StrCat("is writable by group ", info.st_gid));
  }
  return absl::OkStatus();
}

}  // namespace

absl::StatusOr<Directory> Directory::Lock(const std::string& path, const std::string& group) {
  HF_ASSIGN_OR_RETURN(const std::optional<gid_t> gid, FindGroup(group));
  std::error_code reported_by_mkdir;
  std::filesystem::create_directories(std::filesystem::path(path).parent_path(), reported_by_mkdir);
  if (mkdir(path.c_str(), 0700) != 0 && errno != EEXIST) {
    const int error = errno;
    return absl::ErrnoToStatus(error, absl::StrCat("cannot create ", Printable(path), kWritable));
  }

  // The checks are made on a descriptor, so that the directory cannot be swapped after them.
  const UniqueFd handle(open(path.c_str(), O_PATH | O_NOFOLLOW | O_CLOEXEC));
  struct stat info = {};
  if (fstat(handle.get(), &info) != 0) {
    return absl::PermissionDeniedError(
        absl::StrCat("cannot reach ", Printable(path), ": choose a --dir that is yours"));
  }
  HF_RETURN_IF_ERROR(CheckTrust(path, info, gid));
  Directory directory(path, UniqueFd(openat(handle.get(), ".", O_RDONLY | O_CLOEXEC)), gid);
  if (flock(directory.fd(), LOCK_EX | LOCK_NB) != 0) {
    if (errno != EWOULDBLOCK) return directory.Failure("lock", ".");
    return absl::AlreadyExistsError(
        absl::StrCat("another headfirstd is already running on ", Printable(path),
                     ": use that one, stop it, or choose another --dir"));
  }
  if (gid && fchown(directory.fd(), -1, *gid) != 0) {
    return absl::PermissionDeniedError(absl::StrCat("cannot give ", Printable(path), " to group ",
                                                    Quoted(group),
                                                    ": run the daemon as a member of that group"));
  }
  if (fchmod(directory.fd(), gid ? 0750 : 0700) != 0)
    return directory.Failure("set the mode of", ".");
  std::optional<Cgroups> cgroups;
  if (struct statfs fs = {}; fstatfs(directory.fd(), &fs) == 0 && fs.f_type != TMPFS_MAGIC) {
    Log(Level::kWarning, Printable(path), " is not on a tmpfs, so the region is written to disk");
  } else {
    cgroups.emplace();
  }
  directory.memory_limit_ = std::make_unique<MemoryLimit>(std::move(cgroups));
  return directory;
}

absl::StatusOr<UniqueFd> Directory::Create(const std::string& entry, Audience audience) const {
  Remove(entry);
  UniqueFd file(openat(fd(), entry.c_str(), O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0600));
  if (!file.valid()) return Failure("create", entry);
  HF_RETURN_IF_ERROR(Grant(entry, audience));
  return file;
}

absl::StatusOr<UniqueFd> Directory::Open(const std::string& entry, Audience audience) const {
  struct stat info = {};
  if (fstatat(fd(), entry.c_str(), &info, AT_SYMLINK_NOFOLLOW) != 0) return Failure("open", entry);
  if (!S_ISREG(info.st_mode) || info.st_uid != geteuid()) {
    return Untrusted(PathOf(entry), "is not a plain file of this user's");
  }
  UniqueFd file(openat(fd(), entry.c_str(), O_RDWR | O_NOFOLLOW | O_CLOEXEC));
  if (!file.valid()) return Failure("open", entry);
  HF_RETURN_IF_ERROR(Grant(entry, audience));
  return file;
}

absl::Status Directory::Grant(const std::string& entry, Audience audience) const {
  struct stat info = {};
  if (fstatat(fd(), entry.c_str(), &info, AT_SYMLINK_NOFOLLOW) != 0) return Failure("find", entry);
  if (S_ISLNK(info.st_mode) || info.st_uid != geteuid()) {
    return Untrusted(PathOf(entry), "is a link or another user's");
  }
  const bool shared = group_ && audience == Audience::kClients;
  // In a shared directory, files take its group and only their makers may remove them.
  const mode_t mode = S_ISDIR(info.st_mode) ? (shared ? 03770 : 0700) : (shared ? 0660 : 0600);
  if ((shared && fchownat(fd(), entry.c_str(), -1, *group_, 0) != 0) ||
      fchmodat(fd(), entry.c_str(), mode, 0) != 0) {
    return Failure("set the permissions of", entry);
  }
  return absl::OkStatus();
}

absl::Status Directory::Reserve(int file, const std::string& entry, uint64_t bytes,
                                absl::FunctionRef<void()> begin) const {
  struct stat info = {};
  struct statfs fs = {};
  if (fstat(file, &info) != 0 || fstatfs(file, &fs) != 0) return Failure("measure", entry);
  const uint64_t needed = bytes - std::min<uint64_t>(bytes, info.st_blocks * 512);
  if (needed == 0 && static_cast<uint64_t>(info.st_size) >= bytes) return absl::OkStatus();

  // Asking first spares the machine from filling up on the way to a certain failure. A tmpfs
  // without a size limit reports no blocks at all.
  const uint64_t found = fs.f_bavail * fs.f_bsize;
  const bool hopeless = fs.f_blocks != 0 && needed > found;
  if (!hopeless && !memory_limit_->Allows(needed)) {
    return memory_limit_->Refusal(
        Printable(PathOf(entry)), needed,
        entry == kRegionEntry ? "choose a smaller --size or --size auto" : "free some memory");
  }
  HF_RETURN_IF_ERROR(CheckFileSizeLimit(PathOf(entry), bytes));
  if (!hopeless) begin();
  const int error = hopeless ? ENOSPC : posix_fallocate(file, 0, static_cast<off_t>(bytes));
  if (error == 0) {
    memory_limit_->Charge(needed);
    return absl::OkStatus();
  }
  if (error != ENOSPC) {
    return absl::ErrnoToStatus(error, absl::StrCat("cannot reserve ", Printable(PathOf(entry))));
  }
  return absl::ResourceExhaustedError(absl::StrCat(
      "not enough space for ", Printable(PathOf(entry)), ": it needs ", FormatSize(needed), " (",
      needed, " bytes) and the file system has ", FormatSize(found), " (", found,
      " bytes) free; enlarge the tmpfs (in Docker, --shm-size) or choose a smaller --size, or "
      "--size auto"));
}

bool Directory::StillHas(const std::string& entry, int file) const {
  struct stat named = {};
  struct stat open = {};
  return stat(PathOf(entry).c_str(), &named) == 0 && fstat(file, &open) == 0 &&
         named.st_ino == open.st_ino && named.st_dev == open.st_dev;
}

absl::Status Directory::CheckInPlace() const {
  if (StillHas(".", fd())) return absl::OkStatus();
  return absl::DataLossError(absl::StrCat(
      "the directory ", path_, " was deleted or moved, so no new client can find this daemon: let ",
      "the clients finish, then restart it"));
}

void Directory::LogRestored(const std::string& entry) const {
  Log(Level::kWarning, PathOf(entry), " was deleted, and has been restored");
}

void Directory::Touch() const {
  futimens(fd(), nullptr);
  std::error_code error;
  for (std::filesystem::recursive_directory_iterator entry(path_, error), end; entry != end;
       entry.increment(error)) {
    utimensat(AT_FDCWD, entry->path().c_str(), nullptr, AT_SYMLINK_NOFOLLOW);
  }
}

void Directory::Remove(const std::string& entry) const {
  if (unlinkat(fd(), entry.c_str(), 0) != 0) unlinkat(fd(), entry.c_str(), AT_REMOVEDIR);
}

absl::Status Directory::Failure(const char* action, const std::string& entry) const {
  const int error = errno;
  return absl::ErrnoToStatus(error, absl::StrCat("cannot ", action, " ", Printable(PathOf(entry)),
                                                 error == EROFS ? kWritable : ""));
}

uint64_t FileSize(int file) {
  struct stat info = {};
  return fstat(file, &info) == 0 ? info.st_size : 0;
}

}  // namespace headfirst::server
