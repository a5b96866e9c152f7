// Descriptors and mappings that are this process's alone.
//
// A child gets copies of its parent's sessions, with locks that other threads may have held. It
// never touches them: it can tell that they are inherited, and starts sessions of its own.
#pragma once

#include <sys/types.h>

#include <cstddef>
#include <cstdint>
#include <utility>

#include <absl/functional/function_ref.h>

#include "headfirst/internal/fork_generation.h"

namespace headfirst::internal {

// What tells an open file from the next one that gets its number.
using FileId = std::pair<dev_t, ino_t>;

// A descriptor that is closed in a forked child, where it would keep a dead parent's connection
// open. The program may close it or reuse its number at any time between two uses.
class PrivateFd {
 public:
  PrivateFd() = default;
  // Calls `open` at a moment when no thread can fork, and when it cannot get the number of a closed
  // standard stream, into which the program may yet print. Keeps its errno.
  explicit PrivateFd(absl::FunctionRef<int()> open);
  PrivateFd(PrivateFd&& other) noexcept;
  PrivateFd& operator=(PrivateFd other) noexcept;
  ~PrivateFd();

  bool valid() const { return fd_ >= 0; }
  // The number, or -1 if that no longer stands for the file. It asks the kernel: call it for each
  // use.
  int get() const;

 private:
  int fd_ = -1;
  FileId file_;
};

// A shared mapping that a forked child does not get.
class PrivateMapping {
 public:
  PrivateMapping() = default;
  // Null, with errno set, on failure.
  PrivateMapping(int fd, size_t bytes, int protection);
  PrivateMapping(PrivateMapping&& other) noexcept;
  PrivateMapping& operator=(PrivateMapping other) noexcept;
  ~PrivateMapping();

  std::byte* get() const { return address_; }
  size_t size() const { return bytes_; }

 private:
  std::byte* address_ = nullptr;
  size_t bytes_ = 0;
};

// Makes an exception for the fork that this thread is in the middle of, and for no other.
// REQUIRES: the caller is a pthread_atfork prepare handler, installed at kAfterForkHandlers.
void PassToChild(const PrivateFd& fd);
void PassToChild(const PrivateMapping& mapping);

// The priority of a constructor function whose prepare handler runs before this file's, and whose
// other two run after them.
inline constexpr int kAfterForkHandlers = 102;

}  // namespace headfirst::internal
