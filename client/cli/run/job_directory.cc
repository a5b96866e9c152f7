#include "client/cli/run/job_directory.h"

#include <fcntl.h>
#include <sys/stat.h>

#include <cstdlib>
#include <filesystem>

#include <absl/strings/str_cat.h>

#include "core/support/directory.h"
#include "core/support/leftovers.h"
#include "core/support/status_macros.h"
#include "core/support/text.h"

namespace headfirst::cli {
namespace {

absl::StatusOr<std::string> MakeAnywhere() {
  for (const char* parent :
       {kDefaultParent, static_cast<const char*>(std::getenv("TMPDIR")), "/tmp"}) {
    if (parent == nullptr) continue;
    absl::StatusOr<std::string> path =
        ResolveDirectory(absl::StrCat(parent, "/", kDirectoryPrefix, "XXXXXX"));
    if (path.ok() && mkdtemp(path->data()) != nullptr) return path;
  }
  return absl::FailedPreconditionError(
      "cannot make a directory in /dev/shm, $TMPDIR or /tmp: give --dir a path on a tmpfs");
}

absl::Status InUse(const std::string& path) {
  return absl::AlreadyExistsError(
      absl::StrCat(Printable(path),
                   " is not empty, and a job needs a directory of its own: give --dir a new one"));
}

absl::StatusOr<std::string> MakeChosen(const std::string& chosen) {
  HF_ASSIGN_OR_RETURN(const std::string path, ResolveDirectory(chosen));
  RemoveIfLeftOver(path);
  std::error_code error;
  std::filesystem::create_directories(std::filesystem::path(path).parent_path(), error);
  if (mkdir(path.c_str(), 0700) != 0 && errno != EEXIST)
    return absl::ErrnoToStatus(errno, "cannot create " + Printable(path));
  if (!std::filesystem::is_empty(path, error)) return InUse(path);
  return path;
}

}  // namespace

absl::StatusOr<JobDirectory> JobDirectory::Make(const std::string& chosen) {
  JobDirectory directory;
  HF_ASSIGN_OR_RETURN(directory.path_, chosen.empty() ? MakeAnywhere() : MakeChosen(chosen));
  // Of two jobs that have found the same directory empty, only one makes this file.
  directory.peer_failures_ = UniqueFd(open(EntryPath(directory.path_, kPeerFailuresEntry).c_str(),
                                           O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0600));
  if (!directory.peer_failures_.valid() && errno == EEXIST) return InUse(directory.path_);
  if (directory.peer_failures_.valid()) directory.mark_ = MarkTemporary(directory.path_);
  if (directory.mark_.valid()) return directory;
  const absl::Status failure =
      absl::ErrnoToStatus(errno, "cannot write in " + Printable(directory.path_));
  directory.Remove();
  return failure;
}

void JobDirectory::Remove() const { RemoveDirectory(path_); }

bool JobDirectory::WasRemoved() const {
  struct stat own = {};
  if (fstat(peer_failures_.get(), &own) == 0 && own.st_nlink == 0) return true;
  return access(EntryPath(path_, kRegionEntry).c_str(), F_OK) != 0 && errno == ENOENT;
}

JobDirectory::Heard JobDirectory::HeardBy(int rank) const {
  Heard heard;
  char failure = 0;
  heard.of_failure = pread(peer_failures_.get(), &failure, 1, rank) == 1 && failure != 0;
  int64_t time = 0;
  if (pread(peer_failures_.get(), &time, sizeof time, kHeardAtOffset + rank * off_t{sizeof time}) >
          0 &&
      time != 0)
    heard.last = absl::FromUnixNanos(time);
  return heard;
}

pid_t JobDirectory::EndlessWaiter(int rank) const {
  struct flock lock = {.l_type = F_WRLCK, .l_whence = SEEK_SET, .l_start = rank, .l_len = 1};
  return fcntl(peer_failures_.get(), F_GETLK, &lock) == 0 && lock.l_type != F_UNLCK ? lock.l_pid
                                                                                    : 0;
}

pid_t JobDirectory::SimulationLeader() const {
  const UniqueFd file(open(EntryPath(path_, kLeaderEntry).c_str(), O_RDONLY | O_CLOEXEC));
  struct flock lock = {.l_type = F_WRLCK, .l_whence = SEEK_SET};
  return fcntl(file.get(), F_GETLK, &lock) == 0 && lock.l_type != F_UNLCK ? lock.l_pid : 0;
}

bool JobDirectory::TakeDeathOfLeader() const {
  return unlink(EntryPath(path_, kLeaderEntry).c_str()) == 0;
}

void JobDirectory::ForgetPeerFailures() const {
  [[maybe_unused]] const int cannot_fail = ftruncate(peer_failures_.get(), 0);
}

}  // namespace headfirst::cli
