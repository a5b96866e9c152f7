#include "server/system/process_limits.h"

#include <fcntl.h>
#include <linux/magic.h>
#include <malloc.h>
#include <pthread.h>
#include <sys/resource.h>
#include <sys/vfs.h>
#include <unistd.h>

#include <algorithm>
#include <csignal>
#include <fstream>
#include <mutex>
#include <new>
#include <optional>
#include <system_error>
#include <thread>
#include <vector>

#include <absl/strings/str_cat.h>

#include "core/support/handles.h"
#include "core/support/kernel.h"
#include "core/support/text.h"
#include "headfirst/heap.h"
#include "headfirst/size.h"

namespace headfirst::server {
namespace {

// Two pollers, each with its wakeup, and the first connection.
constexpr size_t kDescriptorsForGrpc = 5;
// The least for a daemon with default options. No option makes it open as many before gRPC starts.
constexpr size_t kDescriptorsToStart = 14 + kDescriptorsForGrpc;
constexpr uint64_t kStackBytes = 2 * kMiB;
// For the calls that are in progress.
constexpr uint64_t kSpareAddressBytes = 32 * kMiB;

uint64_t SoftLimit(int resource) {
  rlimit limit = {};
  return getrlimit(resource, &limit) == 0 ? limit.rlim_cur : RLIM_INFINITY;
}

// Those of the log, the calls, the page and the memory limit, gRPC's executors and timers, and its
// pool.
unsigned ThreadsNeeded() { return 8 + std::clamp(std::thread::hardware_concurrency(), 2U, 32U); }

uint64_t AddressesLeft() {
  const uint64_t limit = SoftLimit(RLIMIT_AS);
  if (limit == RLIM_INFINITY) return limit;
  uint64_t pages = 0;
  std::ifstream("/proc/self/statm") >> pages;
  return limit - std::min(limit, pages * getpagesize());
}

std::optional<uint64_t> TmpfsSize(int fd) {
  struct statfs fs = {};
  if (fstatfs(fd, &fs) != 0 || fs.f_type != TMPFS_MAGIC || fs.f_blocks == 0) return std::nullopt;
  return fs.f_blocks * fs.f_bsize;
}

// How many of `count` threads could run at once.
size_t TryThreads(size_t count) {
  std::vector<std::thread> threads;
  std::vector<pid_t> ids(count);
  std::mutex gate;
  try {
    const std::lock_guard closed(gate);
    for (pid_t& id : ids) {
      threads.emplace_back([&gate, place = &id] {
        *place = kernel::ThreadId();
        const std::lock_guard passing(gate);
      });
    }
  } catch (const std::system_error&) {
    ids.resize(threads.size());
  }
  for (std::thread& thread : threads) thread.join();
  // A thread counts against the limits for a moment after it is joined, and under a debugger for as
  // long as that likes.
  const auto end = std::chrono::steady_clock::now() + std::chrono::milliseconds(100);
  for (const pid_t id : ids) {
    while (kernel::HasThread(id) && std::chrono::steady_clock::now() < end) sched_yield();
  }
  return threads.size();
}

absl::Status CheckSpareDescriptors(size_t count) {
  std::vector<UniqueFd> opened(count);
  for (UniqueFd& fd : opened) fd = UniqueFd(open("/", O_PATH | O_CLOEXEC));
  const auto missing = std::ranges::count(opened, false, &UniqueFd::valid);
  if (missing == 0) return absl::OkStatus();
  return absl::ResourceExhaustedError(
      absl::StrCat("the daemon has too few file descriptors to start: raise ulimit -n, which is ",
                   SoftLimit(RLIMIT_NOFILE), ", by at least ", missing));
}

absl::Status CheckStacks() { return CheckSpareAddresses(ThreadsNeeded() * kStackBytes); }

// The ledger is whole at every instant, so the next daemon resumes from it.
void ExitForWantOfMemory() {
  constexpr std::string_view kWhy =
      "headfirstd: out of memory or addresses for its own records: raise ulimit -v and ulimit -d\n";
  [[maybe_unused]] const ssize_t written = write(STDERR_FILENO, kWhy.data(), kWhy.size());
  _exit(1);
}

}  // namespace

void AdaptToLimits() {
  std::signal(SIGXFSZ, SIG_IGN);
  std::set_new_handler(ExitForWantOfMemory);
  // Otherwise each thread takes 64 MiB for malloc, and the whole of ulimit -s for its stack.
  if (SoftLimit(RLIMIT_AS) != RLIM_INFINITY) mallopt(M_ARENA_MAX, 1);
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, kStackBytes);
  pthread_setattr_default_np(&attributes);
  pthread_attr_destroy(&attributes);
}

absl::Status CheckThreads() {
  if (absl::Status room = CheckStacks(); !room.ok()) return room;
  const size_t started = TryThreads(ThreadsNeeded());
  if (started == ThreadsNeeded()) return absl::OkStatus();
  const uint64_t processes = SoftLimit(RLIMIT_NPROC);
  return absl::ResourceExhaustedError(absl::StrCat(
      "the daemon needs ", ThreadsNeeded(), " threads, and could start only ", started, ": raise ",
      processes == RLIM_INFINITY ? "" : absl::StrCat("ulimit -u, which is ", processes, ", or "),
      SoftLimit(RLIMIT_DATA) == RLIM_INFINITY ? "" : "ulimit -d, or ",
      "its cgroup's pids.max (in Docker, --pids-limit; in systemd, TasksMax)"));
}

absl::Status CheckDescriptors() { return CheckSpareDescriptors(kDescriptorsToStart); }

absl::Status CheckSpareAddresses(uint64_t bytes) {
  const uint64_t left = AddressesLeft();
  if (bytes + kSpareAddressBytes <= left) return absl::OkStatus();
  return absl::ResourceExhaustedError(absl::StrCat(
      "the daemon needs ", FormatSize(bytes + kSpareAddressBytes), " more of addresses, and ",
      "ulimit -v of ", FormatSize(SoftLimit(RLIMIT_AS)), " leaves it ", FormatSize(left),
      ": raise that, or give a smaller --size or --max-size"));
}

absl::Status CheckRoomForGrpc() {
  if (absl::Status room = CheckStacks(); !room.ok()) return room;
  return CheckSpareDescriptors(kDescriptorsForGrpc);
}

absl::Status CheckFileSizeLimit(const std::string& path, uint64_t bytes) {
  const uint64_t limit = SoftLimit(RLIMIT_FSIZE);
  if (bytes <= limit) return absl::OkStatus();
  return absl::ResourceExhaustedError(
      absl::StrCat(Printable(path), " needs ", FormatSize(bytes), ", and ulimit -f allows a file ",
                   FormatSize(limit), ": raise that, or give a smaller --size or --max-size"));
}

// A client may map the region twice, with an arena's side table, beside its own memory.
uint64_t LargestRegionWithinLimits(int fd) {
  const uint64_t page = getpagesize();
  const uint64_t capacity = TmpfsSize(fd).value_or(sysconf(_SC_PHYS_PAGES) * page);
  const uint64_t least = std::min({capacity, SoftLimit(RLIMIT_FSIZE), AddressesLeft() / 4});
  return std::max(page, RoundDown(least, page));
}

const char* WhatEnlargesRegion(int fd, uint64_t bytes) {
  if (bytes >= TmpfsSize(fd).value_or(UINT64_MAX)) return "tmpfs (in Docker, --shm-size)";
  if (bytes + getpagesize() > SoftLimit(RLIMIT_FSIZE)) return "ulimit -f";
  return SoftLimit(RLIMIT_AS) == RLIM_INFINITY ? "--max-size" : "ulimit -v or --max-size";
}

}  // namespace headfirst::server
