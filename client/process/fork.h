// What the library needs to know about fork().
//
// A child gets copies of its parent's sessions, with locks that other threads may have held. It
// never touches them: it can tell that they are inherited, and starts sessions of its own.
#pragma once

#include <cstdint>

#include <absl/functional/function_ref.h>

#include "headfirst/internal/fork_generation.h"

namespace headfirst::internal {

// A descriptor that is closed in a forked child. A copy there would keep a dead parent's connection
// open, and delay the news that its lock file was closed.
class PrivateFd {
 public:
  PrivateFd() = default;
  // Calls `open` at a moment when no thread can fork. Keeps its errno.
  explicit PrivateFd(absl::FunctionRef<int()> open);
  PrivateFd(PrivateFd&& other) noexcept;
  PrivateFd& operator=(PrivateFd other) noexcept;
  ~PrivateFd();

  bool valid() const { return fd_ >= 0; }
  int get() const { return fd_; }

 private:
  int fd_ = -1;
  uint64_t generation_ = 0;
};

}  // namespace headfirst::internal
