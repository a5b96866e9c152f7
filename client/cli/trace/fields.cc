#include "client/cli/trace/fields.h"

#include <algorithm>
#include <charconv>
#include <optional>

#include <absl/strings/ascii.h>
#include <absl/strings/match.h>
#include <absl/strings/numbers.h>
#include <absl/strings/str_cat.h>
#include <absl/strings/str_join.h>
#include <absl/strings/strip.h>

#include "core/support/text.h"

namespace headfirst::trace {
namespace {

constexpr size_t kNone = absl::string_view::npos;

absl::string_view Unquote(absl::string_view field) {
  field = absl::StripAsciiWhitespace(field);
  if (field.size() < 2 || field.front() != field.back()) return field;
  if (field.front() != '"' && field.front() != '\'') return field;
  return absl::StripAsciiWhitespace(field.substr(1, field.size() - 2));
}

// A `separator` of ' ' stands for any run of blanks. Empty fields at the end are dropped.
Fields Split(absl::string_view line, char separator) {
  Fields fields;
  fields.reserve(4);
  bool quoted = false;
  for (size_t start = 0, i = 0; i <= line.size(); ++i) {
    if (i < line.size()) {
      if (line[i] == '"') quoted = !quoted;
      if (quoted || (line[i] != separator && (separator != ' ' || line[i] != '\t'))) continue;
    }
    if (i > start || separator != ' ') fields.push_back(Unquote(line.substr(start, i - start)));
    start = i + 1;
  }
  while (!fields.empty() && fields.back().empty()) fields.pop_back();
  return fields;
}

// Spreadsheets and data frames write 8 as "8.0" or "8,00". But "8.000" may be eight thousand.
bool IsZeroFraction(absl::string_view text) {
  return text.size() > 1 && text.size() != 4 && (text[0] == '.' || text[0] == ',') &&
         text.find_first_not_of('0', 1) == kNone;
}

// "9.95328E+05". Spreadsheets round to six digits there, so zeros may not be made up, unless the
// number is as round as "1e6".
std::optional<uint64_t> ExactlyScientific(absl::string_view text) {
  const size_t e = text.find_first_of("eE");
  size_t exponent = 0;
  if (e == kNone || !absl::SimpleAtoi(text.substr(e + 1), &exponent) || exponent > 19) return {};
  std::string digits(text.substr(0, e));
  if (digits.size() > 2 && digits[1] == '.') digits.erase(1, 1);
  if (!std::ranges::all_of(digits, absl::ascii_isdigit) || digits.size() + 1 < e) return {};
  if (e == 1) digits.append(exponent, '0');
  if (digits.size() <= exponent || digits.find_first_not_of('0', exponent + 1) != kNone) return {};
  uint64_t number = 0;
  const bool fits = absl::SimpleAtoi(digits.substr(0, exponent + 1), &number);
  return fits && (e == 1 || text[1] == '.') ? std::optional(number) : std::nullopt;
}

}  // namespace

Fields SplitLine(absl::string_view line) {
  line = absl::StripLeadingAsciiWhitespace(line);
  const size_t next = line.find_first_not_of(" \t", line.find_first_of(" \t,;|"));
  Fields fields =
      Split(line, next != kNone && absl::StrContains(",;|", line[next]) ? line[next] : ' ');
  fields.erase(fields.begin(), std::ranges::find_if_not(fields, &absl::string_view::empty));
  return fields;
}

Header::Header(absl::string_view line) {
  // Of the separators that give the most names, the first: the others would hide empty cells.
  ptrdiff_t most = 0;
  for (const char separator : {',', ';', '|', '\t', ' '}) {
    const Fields fields = Split(line, separator);
    const ptrdiff_t names = std::ranges::count_if(fields, [](auto name) { return !name.empty(); });
    if (names <= most || (separator == ' ' && most > 2)) continue;  // Names may have blanks.
    most = names;
    separator_ = separator;
  }
  for (const auto name : Split(line, separator_)) names_.push_back(absl::AsciiStrToLower(name));
}

bool Header::Has(absl::string_view name) const {
  return std::find(names_.begin(), names_.end(), name) != names_.end();
}

absl::Status Header::Select(ColumnNames wanted) {
  for (const absl::string_view name : wanted) {
    if (std::count(names_.begin(), names_.end(), name) != 1) {
      return absl::InvalidArgumentError(
          absl::StrCat("the header has ", Has(name) ? "more than one" : "no", " column ",
                       Quoted(name), ": it needs one each of ", absl::StrJoin(wanted, ", ")));
    }
    selected_.push_back(std::find(names_.begin(), names_.end(), name) - names_.begin());
  }
  return absl::OkStatus();
}

std::string Header::Ignored() const {
  std::vector<std::string> ignored;
  for (size_t i = 0; i < names_.size(); ++i) {
    if (names_[i].empty() || std::ranges::count(selected_, i) != 0) continue;
    ignored.push_back(Quoted(names_[i]));
  }
  return absl::StrJoin(ignored, ", ");
}

absl::StatusOr<Fields> Header::Row(absl::string_view line) const {
  Fields fields = Split(line, separator_);
  if (fields.size() > names_.size()) {
    return absl::InvalidArgumentError(
        absl::StrCat("the row has ", fields.size(), " fields but the header has ", names_.size(),
                     ": remove the extra ones, and any separators inside numbers"));
  }
  fields.resize(names_.size());
  Fields row;
  row.reserve(selected_.size());
  for (const size_t column : selected_) row.push_back(fields[column]);
  return row;
}

absl::StatusOr<uint64_t> ParseNumber(absl::string_view what, absl::string_view field) {
  if (field.empty()) {
    return absl::InvalidArgumentError(
        absl::StrCat("the ", what, " is missing: complete the record or remove it"));
  }
  absl::string_view digits = absl::StripPrefix(field, "+");
  const bool hex = absl::ConsumePrefix(&digits, "0x") || absl::ConsumePrefix(&digits, "0X");
  uint64_t number = 0;
  const auto [end, error] =
      std::from_chars(digits.data(), digits.data() + digits.size(), number, hex ? 16 : 10);
  const absl::string_view rest = digits.substr(end - digits.data());
  if (error == std::errc() && (rest.empty() || IsZeroFraction(rest))) return number;
  if (const std::optional<uint64_t> exact = ExactlyScientific(field)) return *exact;

  const char* cause = "is not a whole number: write it in plain digits";
  if (error == std::errc::result_out_of_range) {
    cause = "does not fit in 64 bits: correct it";
  } else if (field[0] == '-' && LooksNumeric(field)) {
    cause = "is negative: give 0 or more";
  } else if (error == std::errc() && rest.size() == 4 && (rest[0] == '.' || rest[0] == ',')) {
    cause = "is ambiguous: write it without thousands separators or decimals";
  }
  return absl::InvalidArgumentError(absl::StrCat("the ", what, " ", Quoted(field), " ", cause));
}

bool LooksNumeric(absl::string_view field) {
  const size_t first = field.find_first_not_of("+-");
  return first != kNone && absl::ascii_isdigit(field[first]);
}

}  // namespace headfirst::trace
