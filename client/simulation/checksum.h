// XXH3, of 64 bits.
#pragma once

#include <cstdint>
#include <span>
#include <string>

#include <absl/status/statusor.h>
#include <absl/strings/string_view.h>

namespace headfirst::simulation {

uint64_t Hash(absl::string_view bytes);

// The same as 16 hexadecimal digits, as `xxhsum -H3` prints it.
std::string Checksum(absl::string_view bytes);
inline std::string Checksum(std::span<const std::byte> bytes) {
  return Checksum(absl::string_view(reinterpret_cast<const char*>(bytes.data()), bytes.size()));
}
// Of `length` bytes of a file from `offset` on, or of as many as it has.
absl::StatusOr<std::string> ChecksumOfFile(const std::string& path, uint64_t offset = 0,
                                           uint64_t length = UINT64_MAX);

}  // namespace headfirst::simulation
