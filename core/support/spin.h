// Waiting for another process without a system call.
#pragma once

namespace headfirst {

// One turn of a busy wait. It spares the core's other thread, and the cache line that is watched.
inline void Pause() {
#if defined(__x86_64__) || defined(__i386__)
  __builtin_ia32_pause();
#elif defined(__aarch64__)
  asm volatile("isb");
#endif
}

// This many take a few microseconds, which is about what giving up the core and getting it back
// does.
inline constexpr int kPausesBeforeYield = 200;

}  // namespace headfirst
