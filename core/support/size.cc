#include "headfirst/size.h"

#include <array>

#include <absl/numeric/int128.h>
#include <absl/strings/ascii.h>
#include <absl/strings/numbers.h>
#include <absl/strings/str_cat.h>
#include <absl/strings/str_format.h>
#include <absl/strings/strip.h>

#include "core/support/text.h"

namespace headfirst {
namespace {

constexpr std::array<const char*, 7> kUnits = {"B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"};

// The power of two that a unit stands for, or -1.
int UnitShift(absl::string_view typed) {
  const std::string unit = absl::AsciiStrToLower(absl::StripAsciiWhitespace(typed));
  if (unit.empty() || unit == "b" || unit == "byte" || unit == "bytes") return 0;
  const size_t power = absl::string_view("kmgtpe").find(unit[0]);
  const std::string rest = unit.substr(1);
  const bool known = rest.empty() || rest == "b" || rest == "i" || rest == "ib";
  return power != absl::string_view::npos && known ? 10 * static_cast<int>(power + 1) : -1;
}

}  // namespace

absl::StatusOr<uint64_t> ParseSize(absl::string_view text) {
  const absl::string_view typed = absl::StripAsciiWhitespace(text);
  const absl::string_view number = typed.substr(0, typed.find_first_not_of("0123456789."));
  const absl::string_view whole = number.substr(0, number.find('.'));
  const absl::string_view decimals = absl::StripPrefix(number.substr(whole.size()), ".");
  const int shift = UnitShift(typed.substr(number.size()));
  double fraction = 0;
  if (whole.empty() || shift < 0 || (shift == 0 && whole != number) ||
      !absl::SimpleAtod(absl::StrCat("0.", decimals), &fraction)) {
    return absl::InvalidArgumentError(absl::StrCat(
        Quoted(text), " is not a size: write a number of bytes, or a size such as 64K or 1.5GiB"));
  }
  uint64_t units = 0;
  const bool parsed = absl::SimpleAtoi(whole, &units);
  const absl::uint128 bytes = (absl::uint128(units) << shift) +
                              absl::uint128(fraction * static_cast<double>(uint64_t{1} << shift));
  if (!parsed || absl::Uint128High64(bytes) != 0) {
    return absl::InvalidArgumentError(
        absl::StrCat(Quoted(text), " is too large: a size must be below 2^64 bytes"));
  }
  return absl::Uint128Low64(bytes);
}

std::string FormatSize(uint64_t bytes) {
  auto value = static_cast<double>(bytes);
  size_t unit = 0;
  for (; value >= 1024; value /= 1024) ++unit;
  std::string number = absl::StrFormat("%.2f", value);
  number.erase(number.find_last_not_of('0') + 1);
  return absl::StrCat(absl::StripSuffix(number, "."), " ", kUnits[unit]);
}

}  // namespace headfirst
