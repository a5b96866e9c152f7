// Reads the small text files of /proc and /sys. One that cannot be read is empty.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include <absl/strings/string_view.h>

namespace headfirst {

std::vector<std::string> ReadLines(const std::string& path, char separator = '\n');

// The number on the line that starts with `key`.
std::optional<uint64_t> FindNumber(const std::vector<std::string>& lines, absl::string_view key);

inline std::optional<uint64_t> ReadNumber(const std::string& path, absl::string_view key = "") {
  return FindNumber(ReadLines(path), key);
}

}  // namespace headfirst
