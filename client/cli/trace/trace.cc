// Finds where the records start and which format they are in.
#include "client/cli/trace/trace.h"

#include <algorithm>

#include <absl/strings/ascii.h>
#include <absl/strings/match.h>
#include <absl/strings/str_cat.h>

#include "client/cli/trace/formats.h"
#include "core/support/status_macros.h"
#include "core/support/text.h"

namespace headfirst {
namespace trace {
namespace {

constexpr size_t kMaxTitleLines = 8;
// A malloc-lab trace starts with up to four numbers. Of four, the third counts its calls.
constexpr size_t kLabNumbers = 4;
constexpr size_t kLabCallCount = 2;

constexpr char kFormats[] =
    "a trace has lines of `a ID SIZE` and `f ID`, or rows under the header id,lower,upper,size";

// Errs towards yes: a broken first record must be an error, not pass for a title.
bool LooksLikeRecord(const Fields& fields) {
  if (fields.empty()) return false;
  const std::string first = absl::AsciiStrToLower(fields[0]);
  const auto numbers = static_cast<size_t>(std::ranges::count_if(fields, LooksNumeric));
  if (numbers == fields.size() || (numbers >= 2 && numbers + 1 == fields.size())) return true;
  if (first.empty()) return false;
  const bool then_number = fields.size() > 1 && LooksNumeric(fields[1]);
  if (then_number && (first.size() == 1 || first == "free" || absl::EndsWith(first, "alloc"))) {
    return true;
  }
  if (!absl::StrContains("afr", first[0])) return false;
  if (first.size() > 1) return !absl::ascii_isalpha(first[1]);     // "a0 48", "a:0:48"
  return fields.size() <= 3 && (fields[0] != "A" || numbers > 0);  // Not "A short trace".
}

bool LooksLikeHeader(const Header& header) {
  const ColumnNames known = {"op", "id", "lower", "upper", "size"};
  return std::ranges::count_if(known, [&](auto name) { return header.Has(name); }) >= 2;
}

absl::Status ReadTable(LineReader& lines, Header header, Builder& builder) {
  const bool calls = header.Has("op") && !header.Has("lower") && !header.Has("upper");
  HF_RETURN_IF_ERROR(
      lines.Blame(lines.number(), calls ? header.Select({"op", "id", "size"})
                                        : header.Select({"id", "lower", "upper", "size"})));
  if (const std::string ignored = header.Ignored(); !ignored.empty()) {
    builder.Note(lines.At(lines.number(), absl::StrCat("ignored the columns ", ignored)));
  }
  return calls ? ReadCalls(lines, &header, builder).status()
               : ReadLifetimes(lines, header, builder);
}

absl::Status ReadBareCalls(LineReader& lines, const std::vector<uint64_t>& lab_numbers,
                           Builder& builder) {
  if (const Fields first = SplitLine(lines.line()); first.size() > 3 && LooksNumeric(first[0])) {
    return absl::InvalidArgumentError(
        lines.At(lines.number(),
                 "this row has no header above it: name the columns id, lower, upper and size"));
  }
  HF_ASSIGN_OR_RETURN(const uint64_t calls, ReadCalls(lines, nullptr, builder));
  if (lab_numbers.size() == kLabNumbers && lab_numbers[kLabCallCount] != calls) {
    builder.Note(lines.At(0, absl::StrCat("the header announces ", lab_numbers[kLabCallCount],
                                          " calls but the file has ", calls)));
  }
  return absl::OkStatus();
}

absl::Status ReadRecords(LineReader& lines, Builder& builder) {
  std::vector<uint64_t> lab_numbers;
  absl::Status no_records;  // Blames the first title, which may be a record in some other format.
  for (size_t titles = 0; titles <= kMaxTitleLines;) {
    HF_ASSIGN_OR_RETURN(const bool more, lines.Next());
    if (!more) break;
    const Fields fields = SplitLine(lines.line());
    if (fields.size() == 1 && lab_numbers.size() < kLabNumbers) {
      if (const auto number = ParseNumber("header", fields[0]); number.ok()) {
        lab_numbers.push_back(*number);
        continue;
      }
    }
    if (Header header(lines.line()); LooksLikeHeader(header)) {
      return ReadTable(lines, std::move(header), builder);
    }
    if (!lab_numbers.empty() || LooksLikeRecord(fields)) {
      return ReadBareCalls(lines, lab_numbers, builder);
    }
    const std::string title = Quoted(lines.line());
    builder.Note(lines.At(lines.number(), absl::StrCat("skipped ", title, " as a title")));
    if (titles++ == 0) {
      no_records = absl::InvalidArgumentError(
          lines.At(lines.number(), absl::StrCat(title, " is not a record: ", kFormats)));
    }
  }
  return no_records;
}

}  // namespace
}  // namespace trace

absl::StatusOr<Trace> ReadTrace(const std::string& path) {
  trace::LineReader lines;
  trace::Builder builder;
  HF_RETURN_IF_ERROR(lines.Open(path));
  HF_RETURN_IF_ERROR(trace::ReadRecords(lines, builder));
  Trace result = std::move(builder).Finish();
  if (!result.ops.empty()) return result;
  return absl::InvalidArgumentError(
      lines.At(std::max<uint64_t>(lines.number(), 1),
               absl::StrCat("the file ends without an allocation: ", trace::kFormats)));
}

}  // namespace headfirst
