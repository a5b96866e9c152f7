#include "server/system/liveness.h"

#include <fcntl.h>
#include <sys/inotify.h>
#include <sys/stat.h>

#include <algorithm>
#include <array>
#include <filesystem>

#include <absl/strings/ascii.h>
#include <absl/strings/str_cat.h>

#include "core/support/status_macros.h"
#include "core/support/text.h"

namespace headfirst::server {
namespace {

constexpr size_t kMaxLockNameBytes = 64;

// The PID that holds a write lock at or after the byte `from`, 0 if that is not visible, or
// nothing. Asking as a reader means that a bystander's read lock cannot keep the dead alive.
std::optional<uint32_t> LockHolder(int file, off_t from = 0) {
  struct flock lock = {.l_type = F_RDLCK, .l_whence = SEEK_SET, .l_start = from};
  if (fcntl(file, F_GETLK, &lock) != 0) return 0;  // Not knowing is no proof of death.
  if (lock.l_type == F_UNLCK) return std::nullopt;
  return std::max(lock.l_pid, 0);
}

bool IsPlainName(const std::string& name) {
  return !name.empty() && name.size() <= kMaxLockNameBytes &&
         std::ranges::all_of(name, [](char c) { return absl::ascii_isalnum(c) || c == '-'; });
}

}  // namespace

absl::StatusOr<Liveness> Liveness::Open(const Directory& directory) {
  Liveness liveness;
  liveness.path_ = directory.PathOf(kAliveEntry);
  mkdirat(directory.fd(), kAliveEntry, 0700);
  HF_RETURN_IF_ERROR(directory.Grant(kAliveEntry, Audience::kClients));
  liveness.alive_ =
      UniqueFd(openat(directory.fd(), kAliveEntry, O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (!liveness.alive_.valid()) {
    return absl::ErrnoToStatus(errno, "cannot open " + Printable(liveness.path_));
  }
  UniqueFd events(inotify_init1(IN_NONBLOCK | IN_CLOEXEC));
  if (inotify_add_watch(events.get(), liveness.path_.c_str(), IN_CLOSE_WRITE) >= 0) {
    liveness.events_ = std::move(events);
  }
  return liveness;
}

UniqueFd Liveness::OpenFile(const std::string& name) const {
  // O_NONBLOCK, lest a FIFO of that name stall the daemon.
  return UniqueFd(
      openat(alive_.get(), name.c_str(), O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC));
}

absl::StatusOr<uint32_t> Liveness::Watch(const std::string& lock_file, uint64_t owner_id) {
  if (!IsPlainName(lock_file)) {
    return absl::InvalidArgumentError(
        absl::StrCat("lock_file ", Quoted(lock_file), " must be 1 to ", kMaxLockNameBytes,
                     " letters, digits or hyphens, naming a file in alive/"));
  }
  const std::string path = absl::StrCat(kAliveEntry, "/", lock_file);
  if (watched_.contains(lock_file)) {
    return absl::AlreadyExistsError(path + " is another owner's: make a lock file of your own");
  }
  UniqueFd file = OpenFile(lock_file);
  if (!file.valid()) return absl::ErrnoToStatus(errno, "the daemon cannot open " + path);
  if (!LockHolder(file.get())) {
    return absl::FailedPreconditionError(path + " is not locked: take a write lock with F_SETLK");
  }
  watched_[lock_file] = {std::move(file), owner_id};
  return PidOf(lock_file);
}

uint32_t Liveness::PidOf(const std::string& lock_file) const {
  const auto found = watched_.find(lock_file);
  if (found == watched_.end()) return 0;
  return LockHolder(found->second.file.get(), kPidLockByte).value_or(0);
}

void Liveness::Forget(const std::string& lock_file) {
  watched_.erase(lock_file);
  unlinkat(alive_.get(), lock_file.c_str(), 0);
}

void Liveness::RemoveStrays() {
  std::error_code error;
  for (std::filesystem::directory_iterator entry(path_, error), end; entry != end;
       entry.increment(error)) {
    RemoveIfStray(entry->path().filename());
  }
}

void Liveness::RemoveIfStray(const std::string& name) {
  if (!watched_.contains(name) && !LockHolder(OpenFile(name).get())) Forget(name);
}

bool Liveness::IsAlive(const std::string& lock_file) const {
  const auto found = watched_.find(lock_file);
  return found == watched_.end() || LockHolder(found->second.file.get()).has_value();
}

bool Liveness::ReadClosed(std::vector<std::string>& names) {
  alignas(inotify_event) std::array<char, 64 << 10> buffer;
  const ssize_t size = read(events_.get(), buffer.data(), buffer.size());
  bool complete = events_.valid();
  for (ssize_t at = 0; at < size;) {
    const auto* event = reinterpret_cast<const inotify_event*>(&buffer[at]);
    if (event->len != 0) names.emplace_back(event->name);
    if ((event->mask & IN_Q_OVERFLOW) != 0) complete = false;
    at += static_cast<ssize_t>(sizeof *event + event->len);
  }
  return complete;
}

std::vector<uint64_t> Liveness::FindDead() {
  constexpr size_t kSweptAtOnce = 16;
  std::vector<uint64_t> dead;
  const auto check = [&](const Watched& watched) {
    if (!LockHolder(watched.file.get())) dead.push_back(watched.owner_id);
  };

  std::vector<std::string> closed;
  const size_t sweep = ReadClosed(closed) ? std::min(kSweptAtOnce, size()) : size();
  for (const std::string& name : closed) {
    const auto found = watched_.find(name);
    found == watched_.end() ? RemoveIfStray(name) : check(found->second);
  }
  auto next = watched_.upper_bound(last_swept_);
  for (size_t i = 0; i < sweep; ++i, ++next) {
    if (next == watched_.end()) next = watched_.begin();
    check(next->second);
    last_swept_ = next->first;
  }
  std::ranges::sort(dead);
  dead.erase(std::unique(dead.begin(), dead.end()), dead.end());
  return dead;
}

}  // namespace headfirst::server
