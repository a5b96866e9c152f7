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
#include "server/system/log.h"
#include "server/system/process_limits.h"

namespace headfirst::server {
namespace {

constexpr size_t kMaxLockNameBytes = 64;

// The PID that holds a write lock at or after the byte `from`, 0 if that is not visible, or
// nothing. It tests for a read lock, so that another process's read lock cannot make a dead owner
// look alive.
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
  liveness.directory_ = &directory;
  liveness.path_ = directory.PathOf(kAliveEntry);
  liveness.events_ = UniqueFd(inotify_init1(IN_NONBLOCK | IN_CLOEXEC));
  HF_RETURN_IF_ERROR(liveness.OpenFolder());
  return liveness;
}

absl::Status Liveness::OpenFolder() {
  mkdirat(directory_->fd(), kAliveEntry, 0700);
  HF_RETURN_IF_ERROR(directory_->Grant(kAliveEntry, Audience::kClients));
  alive_ = UniqueFd(openat(directory_->fd(), kAliveEntry, O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (!alive_.valid()) return absl::ErrnoToStatus(errno, "cannot open " + Printable(path_));
  reporting_ = inotify_add_watch(events_.get(), path_.c_str(), IN_CLOSE_WRITE) >= 0;
  if (!reporting_) {
    Log(Level::kWarning,
        "inotify is not available, so a death is noticed some milliseconds late: "
        "raise fs.inotify.",
        events_.valid() ? "max_user_watches" : "max_user_instances",
        ", and start the daemon again");
  }
  return absl::OkStatus();
}

absl::Status Liveness::Restore() {
  if (directory_->StillHas(kAliveEntry, alive_.get())) return absl::OkStatus();
  for (const auto& [name, watched] : watched_) unreported_.insert(name);
  HF_RETURN_IF_ERROR(OpenFolder());
  directory_->LogRestored(kAliveEntry);
  return absl::OkStatus();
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
  if (!file.valid() && errno == EMFILE) return absl::ResourceExhaustedError(kOutOfDescriptors);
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

std::vector<uint64_t> Liveness::ReadTaken(const std::string& lock_file) const {
  const auto found = watched_.find(lock_file);
  const UniqueFd opened = found == watched_.end() ? OpenFile(lock_file) : UniqueFd();
  std::vector<uint64_t> tickets(kTakenTickets);
  const ssize_t bytes = pread(found == watched_.end() ? opened.get() : found->second.file.get(),
                              tickets.data(), kTakenTickets * sizeof(uint64_t), 0);
  tickets.resize(std::max<ssize_t>(bytes, 0) / sizeof(uint64_t));
  return tickets;
}

void Liveness::Forget(const std::string& lock_file) {
  watched_.erase(lock_file);
  unreported_.erase(lock_file);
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

bool Liveness::ReadClosed() {
  constexpr std::chrono::milliseconds kUntilUnlocked(50);
  alignas(inotify_event) std::array<char, 16 << 10> buffer;
  bool complete = true;
  for (ssize_t size = 0; (size = read(events_.get(), buffer.data(), buffer.size())) > 0;) {
    const Clock::time_point until = Clock::now() + kUntilUnlocked;
    for (ssize_t at = 0; at < size;) {
      const auto* event = reinterpret_cast<const inotify_event*>(&buffer[at]);
      if (event->len != 0) closed_[event->name] = until;
      if ((event->mask & IN_Q_OVERFLOW) != 0) complete = false;
      at += static_cast<ssize_t>(sizeof *event + event->len);
    }
    if (size < std::ssize(buffer) / 2) break;  // A client that keeps closing cannot keep it here.
  }
  return complete;
}

std::vector<uint64_t> Liveness::FindDead() {
  const bool scan = reporting_ ? !ReadClosed() : Clock::now() >= next_full_scan_;
  if (!scan && closed_.empty() && unreported_.empty()) return {};
  std::set<uint64_t> dead;
  const auto check = [&](const Watched& watched) {
    const bool ended = !LockHolder(watched.file.get());
    if (ended) dead.insert(watched.owner_id);
    return ended;
  };
  for (const std::string& name : unreported_) check(watched_.at(name));
  if (scan) {
    const Clock::time_point start = Clock::now();
    for (const auto& [name, watched] : watched_) {
      if (check(watched)) closed_.try_emplace(name);  // So that the next call reports it too.
    }
    next_full_scan_ = start + 20 * (Clock::now() - start);
  }
  std::erase_if(closed_, [&, now = Clock::now()](const auto& closed) {
    const auto found = watched_.find(closed.first);
    if (found != watched_.end() && check(found->second)) return false;  // Until it is forgotten.
    if (now <= closed.second) return false;
    RemoveIfStray(closed.first);
    return true;
  });
  return {dead.begin(), dead.end()};
}

std::vector<uint64_t> Liveness::Sweep() {
  constexpr size_t kSweptAtOnce = 16;
  auto next = watched_.upper_bound(last_swept_);
  for (size_t i = 0; i < std::min(kSweptAtOnce, size()); ++i, ++next) {
    if (next == watched_.end()) next = watched_.begin();
    if (!LockHolder(next->second.file.get())) closed_.try_emplace(next->first);
    last_swept_ = next->first;
  }
  return FindDead();
}

}  // namespace headfirst::server
