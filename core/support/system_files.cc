#include "core/support/system_files.h"

#include <fstream>

#include <absl/strings/numbers.h>
#include <absl/strings/strip.h>

namespace headfirst {

std::vector<std::string> ReadLines(const std::string& path, char separator) {
  std::vector<std::string> lines;
  std::ifstream file(path);
  for (std::string line; std::getline(file, line, separator);) lines.push_back(line);
  return lines;
}

std::optional<uint64_t> FindNumber(const std::vector<std::string>& lines, absl::string_view key) {
  for (absl::string_view line : lines) {
    uint64_t number = 0;
    if (absl::ConsumePrefix(&line, key) && absl::SimpleAtoi(line, &number)) return number;
  }
  return std::nullopt;
}

}  // namespace headfirst
