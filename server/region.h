// The shared bytes, and the headers that the daemon writes into them.
#pragma once

#include <cstdint>
#include <cstring>

#include <absl/status/statusor.h>

#include "core/handles.h"
#include "server/home.h"

namespace headfirst::server {

class Region {
 public:
  // A new file, with all its memory reserved.
  static absl::StatusOr<Region> Create(const Home& home, uint64_t bytes);

  int fd() const { return file_.get(); }
  uint64_t inode() const;
  uint64_t size() const { return mapping_.get_deleter().bytes; }

  // Does nothing at the end of the region, where no header is.
  void WriteHeader(uint64_t position) {
    const Header header = HeaderAt(position);
    if (position < size()) std::memcpy(mapping_.get() + position, &header, sizeof header);
  }

 private:
  // A header depends on its position alone, so it stays right while blocks around it are split
  // and merged. It can thus be left alone, and keep any evidence of an overrun.
  struct Header {
    uint64_t seal;
    uint64_t position;
  };
  static Header HeaderAt(uint64_t position) {
    return {(position + 1) * 0x9E3779B97F4A7C15, position};
  }

  Region(UniqueFd file, UniqueMapping mapping)
      : file_(std::move(file)), mapping_(std::move(mapping)) {}

  UniqueFd file_;
  UniqueMapping mapping_;
};

}  // namespace headfirst::server
