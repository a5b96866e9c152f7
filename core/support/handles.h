// Owners of a descriptor and of a mapping, for the daemon and the client alike.
#pragma once

#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <cstddef>
#include <memory>
#include <utility>

namespace headfirst {

// Closes its descriptor, unless that is negative.
class UniqueFd {
 public:
  explicit UniqueFd(int fd = -1) : fd_(fd) {}
  UniqueFd(UniqueFd&& other) noexcept : fd_(other.release()) {}
  UniqueFd& operator=(UniqueFd other) noexcept {
    std::swap(fd_, other.fd_);
    return *this;
  }
  ~UniqueFd() {
    if (valid()) close(fd_);
  }

  bool valid() const { return fd_ >= 0; }
  int get() const { return fd_; }
  int release() { return std::exchange(fd_, -1); }

 private:
  int fd_;
};

// Opens /dev/null as each standard stream that is closed. Otherwise a file of ours would get its
// number, and messages with it. A program calls this before it opens anything.
inline void OpenStandardStreams() {
  for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; ++fd) {
    if (fcntl(fd, F_GETFD) < 0 && open("/dev/null", O_RDWR) < 0) open("/", O_PATH);
  }
}

struct Unmapper {
  size_t bytes = 0;
  void operator()(std::byte* address) const { munmap(address, bytes); }
};
using UniqueMapping = std::unique_ptr<std::byte, Unmapper>;

// Maps a file for reading and writing, at `hint` if that is free. Null, with errno set, on failure.
inline UniqueMapping MapShared(int fd, size_t bytes, void* hint = nullptr) {
  void* address = mmap(hint, bytes, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
  return {address == MAP_FAILED ? nullptr : static_cast<std::byte*>(address), {bytes}};
}

// Changes a mapping's size, or makes it if it is null. It may move. False leaves it as it was.
inline bool Remap(UniqueMapping& mapping, int fd, size_t bytes) {
  if (mapping == nullptr) return (mapping = MapShared(fd, bytes)) != nullptr;
  void* address = mremap(mapping.get(), mapping.get_deleter().bytes, bytes, MREMAP_MAYMOVE);
  if (address == MAP_FAILED) return false;
  static_cast<void>(mapping.release());
  mapping = {static_cast<std::byte*>(address), {bytes}};
  return true;
}

}  // namespace headfirst
