#include "core/support/leftovers.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>

#include <algorithm>
#include <filesystem>
#include <set>
#include <vector>

#include "core/support/directory.h"

namespace headfirst {
namespace {

namespace fs = std::filesystem;

std::vector<fs::path> List(const fs::path& directory) {
  std::vector<fs::path> paths;
  std::error_code error;
  for (fs::directory_iterator entry(directory, error), end; entry != end; entry.increment(error))
    paths.push_back(entry->path());
  return paths;
}

// Not knowing counts as locked.
bool IsLocked(const fs::path& path) {
  const UniqueFd file(open(path.c_str(), O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC));
  if (!file.valid()) return errno != ENOENT;
  struct flock lock = {.l_type = F_WRLCK, .l_whence = SEEK_SET};
  return fcntl(file.get(), F_OFD_GETLK, &lock) != 0 || lock.l_type != F_UNLCK;
}

// A mark gets its one byte after its lock, so an empty one is still being made.
bool IsAbandoned(const std::string& directory) {
  struct stat mark = {};
  return lstat(EntryPath(directory, kTemporaryEntry).c_str(), &mark) == 0 && mark.st_size != 0 &&
         !IsMarkLocked(directory) &&
         std::ranges::none_of(List(EntryPath(directory, kAliveEntry)), IsLocked);
}

}  // namespace

UniqueFd MarkTemporary(const std::string& directory) {
  UniqueFd mark(open(EntryPath(directory, kTemporaryEntry).c_str(),
                     O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600));
  struct flock lock = {.l_type = F_RDLCK, .l_whence = SEEK_SET};
  if (mark.valid() && (fcntl(mark.get(), F_OFD_SETLK, &lock) != 0 || ftruncate(mark.get(), 1) != 0))
    return UniqueFd();
  return mark;
}

bool IsMarkLocked(const std::string& directory) {
  return IsLocked(EntryPath(directory, kTemporaryEntry));
}

void RemoveDirectory(const std::string& directory) {
  std::error_code ignored;
  // The mark goes last, so that whoever comes next finishes the work if this process is killed.
  for (const char* entry :
       {kSocketEntry, kLanesEntry, kLedgerEntry, kLedgerDraftEntry, kRegionEntry, kAdminTokenEntry,
        kAliveEntry, kPeerFailuresEntry, kCheckEntry, kLeaderEntry, kTemporaryEntry}) {
    fs::remove_all(EntryPath(directory, entry), ignored);
  }
  rmdir(directory.c_str());
}

void RemoveIfLeftOver(const std::string& directory) {
  const UniqueFd handle(open(directory.c_str(), O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC));
  struct stat info = {};
  if (fstat(handle.get(), &info) != 0 || info.st_uid != geteuid()) return;
  // The lock keeps a daemon from starting there, so it is taken only when there is work to do.
  if (IsAbandoned(directory) && flock(handle.get(), LOCK_EX | LOCK_NB) == 0 &&
      IsAbandoned(directory)) {
    RemoveDirectory(directory);
  }
}

void RemoveLeftoversAround(const std::string& directory) {
  for (const fs::path& parent :
       std::set<fs::path>{fs::path(directory).parent_path(), kDefaultParent}) {
    for (const fs::path& path : List(parent)) {
      if (path.filename().string().starts_with(kDirectoryPrefix)) RemoveIfLeftOver(path);
    }
  }
}

}  // namespace headfirst
