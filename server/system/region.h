// The shared bytes, and the headers that the daemon writes into them.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <span>

#include <absl/status/statusor.h>

#include "core/support/handles.h"
#include "server/system/directory.h"

namespace headfirst::server {

// A process has one region at a time. If a client truncates the file, it grows back.
class Region {
 public:
  // A new file, with all its memory reserved unless it is `sparse`.
  static absl::StatusOr<Region> Create(const Directory& directory, uint64_t bytes, bool sparse);
  // The existing file, with its content.
  static absl::StatusOr<Region> Open(const Directory& directory, uint64_t bytes, bool sparse);

  // It is left out of core dumps until this is called.
  void IncludeInCoreDumps() const { madvise(mapping_.get(), size(), MADV_DODUMP); }
  // For a sparse one: gives it its size again. Returns whether a client had cut it short.
  bool GrowBack();

  bool sparse() const { return sparse_; }
  uint64_t resident_bytes() const;

  int fd() const { return file_.get(); }
  uint64_t inode() const;
  uint64_t size() const { return mapping_.get_deleter().bytes; }

  std::span<std::byte> bytes() const { return {mapping_.get(), size()}; }

  // No header is at the end of the region: there, writing does nothing and all is intact.
  void WriteHeader(uint64_t position) {
    const Header header = HeaderAt(position);
    if (position < size()) std::memcpy(mapping_.get() + position, &header, sizeof header);
  }
  bool HeaderIntact(uint64_t position) const {
    return position >= size() || Found(position) == HeaderAt(position);
  }
  // Whether the damage reaches the header's last byte, and so may go on beyond it.
  bool OverrunThrough(uint64_t position) const {
    return (Found(position).second ^ HeaderAt(position).second) >> 56 != 0;
  }

  // Loads the byte, because a prefetch hint measured no faster than none.
  void Touch(uint64_t position) const {
    [[maybe_unused]] const std::byte loaded =
        *static_cast<volatile std::byte*>(mapping_.get() + std::min(position, size() - 1));
  }

 private:
  // A header depends on its position alone, so it stays right while blocks around it are split
  // and merged. It can thus be left alone, and keep any evidence of an overrun. Its first and last
  // bytes are never the 0x00, 0xFF or ASCII that overruns tend to write.
  struct Header {
    uint64_t first;
    uint64_t second;
    bool operator==(const Header&) const = default;
  };
  static Header HeaderAt(uint64_t position) {
    return {((position * 0x9E3779B97F4A7C15) << 8) | 0xB5, position | (uint64_t{0xB6} << 56)};
  }
  Header Found(uint64_t position) const {
    Header header;
    std::memcpy(&header, mapping_.get() + position, sizeof header);
    return header;
  }

  static absl::StatusOr<Region> Map(const Directory& directory, UniqueFd file, uint64_t bytes,
                                    bool sparse);
  Region(UniqueFd file, UniqueMapping mapping, bool sparse)
      : file_(std::move(file)), mapping_(std::move(mapping)), sparse_(sparse) {}

  UniqueFd file_;
  UniqueMapping mapping_;
  bool sparse_;
};

}  // namespace headfirst::server
