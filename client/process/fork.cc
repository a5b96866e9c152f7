#include "client/process/fork.h"

#include <fcntl.h>
#include <pthread.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <map>
#include <span>
#include <vector>

#include "client/process/cancellation.h"
#include "core/support/handles.h"
#include "core/support/mutex.h"

namespace headfirst::internal {
namespace {

constinit Mutex descriptors_mutex;
// Never destroyed, because a static Client may outlive it otherwise.
constinit std::map<int, FileId>* descriptors ABSL_GUARDED_BY(descriptors_mutex) = nullptr;

// The fork that this thread is in the middle of.
struct Fork {
  uint64_t generation = 0;
  std::vector<int> passed_descriptors;
  std::vector<std::span<std::byte>> passed_mappings;
};
constinit thread_local Fork* current_fork = nullptr;

Fork& CurrentFork() {
  if (current_fork == nullptr) current_fork = new Fork;
  return *current_fork;
}

FileId IdOf(int fd) {
  struct stat info = {};
  return fstat(fd, &info) == 0 ? FileId(info.st_dev, info.st_ino) : FileId();
}

void AdvisePassedMappings(int advice) {
  for (const auto bytes : current_fork->passed_mappings)
    madvise(bytes.data(), bytes.size(), advice);
}

void LockDescriptors() ABSL_EXCLUSIVE_LOCK_FUNCTION(descriptors_mutex) {
  descriptors_mutex.lock();
  // Set rather than incremented, since two copies of the library may share the variable.
  CurrentFork().generation = ForkGeneration() + 1;
  AdvisePassedMappings(MADV_DOFORK);
}

void UnlockDescriptors() ABSL_UNLOCK_FUNCTION(descriptors_mutex) {
  AdvisePassedMappings(MADV_DONTFORK);
  delete std::exchange(current_fork, nullptr);
  descriptors_mutex.unlock();
}

void CloseDescriptorsInChild() ABSL_UNLOCK_FUNCTION(descriptors_mutex) {
  const NoCancellation no_cancellation;
  fork_generation = current_fork->generation;
  if (descriptors != nullptr) {
    std::erase_if(*descriptors, [](const auto& entry) {
      if (std::ranges::count(current_fork->passed_descriptors, entry.first) != 0) return false;
      if (IdOf(entry.first) == entry.second) close(entry.first);
      return true;
    });
  }
  UnlockDescriptors();
}

// At load time, since a fork in the middle of a lazy set-up would leave the child waiting for it.
[[gnu::constructor(kAfterForkHandlers - 1)]] void InstallHandlers() {
  pthread_atfork(LockDescriptors, UnlockDescriptors, CloseDescriptorsInChild);
}

// Takes the numbers of the standard streams that are closed. Reading and writing them still fails.
std::vector<UniqueFd> OccupyStandardStreams() {
  std::vector<UniqueFd> placeholders;
  for (;;) {
    UniqueFd lowest(open("/", O_PATH | O_CLOEXEC));
    if (!lowest.valid() || lowest.get() > STDERR_FILENO) return placeholders;
    placeholders.push_back(std::move(lowest));
  }
}

}  // namespace

constinit std::atomic<uint64_t> fork_generation = 0;

PrivateFd::PrivateFd(absl::FunctionRef<int()> open) {
  const NoCancellation no_cancellation;
  const MutexLock lock(descriptors_mutex);
  if (descriptors == nullptr) descriptors = new std::map<int, FileId>;
  const std::vector<UniqueFd> placeholders = OccupyStandardStreams();
  fd_ = open();
  if (valid()) (*descriptors)[fd_] = file_ = IdOf(fd_);
}

PrivateFd::PrivateFd(PrivateFd&& other) noexcept
    : fd_(std::exchange(other.fd_, -1)), file_(other.file_) {}

PrivateFd& PrivateFd::operator=(PrivateFd other) noexcept {
  std::swap(fd_, other.fd_);
  std::swap(file_, other.file_);
  return *this;
}

PrivateFd::~PrivateFd() {
  if (!valid()) return;
  const NoCancellation no_cancellation;
  const MutexLock lock(descriptors_mutex);
  const auto entry = descriptors->find(fd_);
  if (entry == descriptors->end() || entry->second != file_) return;
  descriptors->erase(entry);
  if (get() >= 0) close(fd_);
}

int PrivateFd::get() const { return valid() && IdOf(fd_) == file_ ? fd_ : -1; }

PrivateMapping::PrivateMapping(int fd, size_t bytes, int protection) {
  const MutexLock lock(descriptors_mutex);
  void* address = mmap(nullptr, bytes, protection, MAP_SHARED, fd, 0);
  if (address == MAP_FAILED) return;
  madvise(address, bytes, MADV_DONTFORK);
  address_ = static_cast<std::byte*>(address);
  bytes_ = bytes;
}

PrivateMapping::PrivateMapping(PrivateMapping&& other) noexcept
    : address_(std::exchange(other.address_, nullptr)), bytes_(other.bytes_) {}

PrivateMapping& PrivateMapping::operator=(PrivateMapping other) noexcept {
  std::swap(address_, other.address_);
  std::swap(bytes_, other.bytes_);
  return *this;
}

PrivateMapping::~PrivateMapping() {
  if (address_ != nullptr) munmap(address_, bytes_);
}

void PassToChild(const PrivateFd& fd) { CurrentFork().passed_descriptors.push_back(fd.get()); }

void PassToChild(const PrivateMapping& mapping) {
  CurrentFork().passed_mappings.emplace_back(mapping.get(), mapping.size());
}

}  // namespace headfirst::internal
