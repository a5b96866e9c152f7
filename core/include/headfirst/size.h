// Sizes as people type and read them.
#pragma once

#include <cstdint>
#include <string>

#include <absl/status/statusor.h>
#include <absl/strings/string_view.h>

namespace headfirst {

// Units are binary however they are spelled: "16M", "16mb" and "16 MiB" are the same. A fraction
// such as "1.5G" is rounded down to whole bytes.
absl::StatusOr<uint64_t> ParseSize(absl::string_view text);

// "72 B", "1.5 KiB", "16 MiB": at most two decimals.
std::string FormatSize(uint64_t bytes);

}  // namespace headfirst
