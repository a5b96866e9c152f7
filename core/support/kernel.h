// Linux's calls and numbers that glibc 2.28, or the kernel headers of its time, lack. A program
// that is built against those may well run on a newer kernel, so only the running kernel decides.
#pragma once

#include <sys/syscall.h>
#include <sys/types.h>
#include <unistd.h>

#include <cstdint>
#include <ctime>
#include <span>

namespace headfirst::kernel {

inline constexpr int kMadvPopulateWrite = 23;  // From Linux 5.14.
inline constexpr int kMadvCollapse = 25;       // From Linux 6.1.

// Where a page has 4 KiB. With larger pages, asking for huge ones of this size does nothing.
inline constexpr uint64_t kHugePageBytes = 2 << 20;

inline pid_t ThreadId() { return static_cast<pid_t>(syscall(SYS_gettid)); }

// Whether this process has a thread of that id.
inline bool HasThread(pid_t id) { return syscall(SYS_tgkill, getpid(), id, 0) == 0; }

// The kernel's futex_waitv, for a 32-bit word that processes share.
struct FutexWaiter {
  uint64_t expected = 0;
  uint64_t address = 0;
  uint32_t flags = 2;  // FUTEX_32
  uint32_t reserved = 0;
};

// futex_waitv(2), from Linux 5.16. `deadline` is by CLOCK_MONOTONIC.
inline long FutexWaitAny(std::span<const FutexWaiter> waiters, const timespec& deadline) {
  constexpr long kNumber = 449;  // The same on x86-64, arm64, POWER, RISC-V and s390.
  return syscall(kNumber, waiters.data(), waiters.size(), 0, &deadline, CLOCK_MONOTONIC);
}

}  // namespace headfirst::kernel
