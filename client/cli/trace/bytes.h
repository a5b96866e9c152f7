// The bytes of a file or a pipe, unpacked if they are gzip.
#pragma once

#include <string>

#include <absl/status/statusor.h>
#include <zlib.h>

#include "core/support/handles.h"

namespace headfirst::trace {

// Calls inflate itself, because gzread silently drops whatever follows a gzip stream.
class ByteReader {
 public:
  ByteReader() = default;
  ByteReader(const ByteReader&) = delete;
  ByteReader& operator=(const ByteReader&) = delete;
  ~ByteReader();

  // "-" is standard input.
  absl::Status Open(const std::string& path);

  // The next piece, which is empty only at the end.
  absl::StatusOr<std::string> Read();

 private:
  absl::Status Refill();
  absl::StatusOr<std::string> Inflate();

  UniqueFd fd_;
  std::string unread_;
  bool at_end_ = false;
  bool gzip_ = false;
  bool inside_member_ = false;
  z_stream stream_ = {};
};

}  // namespace headfirst::trace
