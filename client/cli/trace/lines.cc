#include "client/cli/trace/lines.h"

#include <algorithm>
#include <cerrno>

#include <absl/strings/ascii.h>
#include <absl/strings/match.h>
#include <absl/strings/str_cat.h>
#include <absl/strings/str_replace.h>

#include "client/cli/trace/trace.h"
#include "core/support/status_macros.h"
#include "core/support/text.h"
#include "headfirst/size.h"

namespace headfirst::trace {
namespace {

constexpr size_t kSniffedBytes = 4;

// By the byte-order mark, or else by where the zero bytes of the first characters fall.
const char* WideEncoding(absl::string_view start) {
  if (start.size() < kSniffedBytes) return nullptr;
  const auto zero = [&](size_t i) { return start[i] == '\0'; };
  if (!zero(0) && zero(2) && zero(3) && (zero(1) || start[1] == '\xfe')) return "UTF-32LE";
  if (!zero(3) && zero(0) && zero(1) && (zero(2) || start[2] == '\xfe')) return "UTF-32BE";
  if (absl::StartsWith(start, "\xff\xfe") || (!zero(0) && zero(1) && zero(3))) return "UTF-16LE";
  if (absl::StartsWith(start, "\xfe\xff") || (!zero(1) && zero(0) && zero(2))) return "UTF-16BE";
  return nullptr;
}

// Line ends, and bytes that no text has. Ctrl-Z, which ends files from DOS, is not one of them.
bool StopsLine(char byte) {
  return static_cast<unsigned char>(byte) < ' ' && byte != '\t' && byte != '\f' && byte != '\x1a';
}

// Takes out what an editor would not show, and the comment.
void Clean(std::string& line) {
  if (!std::ranges::all_of(line, absl::ascii_isprint)) {
    absl::StrReplaceAll(
        {{"\ufeff", ""}, {"\u200b", ""}, {"\x1a", ""}, {"\u00a0", " "}, {"\f", " "}}, &line);
  }
  bool quoted = false;
  for (size_t i = 0; i < line.size(); ++i) {
    if (line[i] == '"') quoted = !quoted;
    const bool mark = line[i] == '#' || (line[i] == '/' && line[i + 1] == '/');
    if (mark && !quoted && (i == 0 || absl::ascii_isblank(line[i - 1]))) line.resize(i);
  }
  // A spreadsheet quotes a comment that has a separator in it.
  if (absl::StartsWith(line, "\"#")) line.clear();
}

}  // namespace

absl::Status LineReader::Open(const std::string& path) {
  name_ = path == "-" ? "<stdin>" : Printable(path);
  HF_RETURN_IF_ERROR(Blame(0, bytes_.Open(path)));
  return Blame(0, DetectEncoding());
}

absl::Status LineReader::DetectEncoding() {
  while (text_.size() < kSniffedBytes && !at_end_) HF_RETURN_IF_ERROR(Refill());
  const char* encoding = WideEncoding(text_);
  if (encoding == nullptr) return absl::OkStatus();
  iconv_t converter = iconv_open("UTF-8", encoding);
  if (reinterpret_cast<intptr_t>(converter) == -1) {
    return absl::UnimplementedError(
        absl::StrCat("this system cannot decode ", encoding, ": save the file as UTF-8"));
  }
  converter_.reset(converter);
  encoded_.swap(text_);
  return absl::OkStatus();
}

absl::Status LineReader::Refill() {
  if (undecodable_) {
    return absl::InvalidArgumentError(
        "the file starts as UTF-16 or UTF-32 but does not go on so: save it again as UTF-8");
  }
  text_.erase(0, std::exchange(next_, 0));
  HF_ASSIGN_OR_RETURN(const std::string piece, bytes_.Read());
  if (converter_ == nullptr) {
    text_ += piece;
  } else {
    encoded_ += piece;
    std::string decoded(2 * encoded_.size(), '\0');
    char* in = encoded_.data();
    char* out = decoded.data();
    size_t in_left = encoded_.size();
    size_t out_left = decoded.size();
    iconv(converter_.get(), &in, &in_left, &out, &out_left);
    // A character may straddle two pieces.
    undecodable_ = in_left != 0 && (errno != EINVAL || piece.empty());
    text_.append(decoded.data(), out);
    encoded_.erase(0, encoded_.size() - in_left);
  }
  at_end_ = piece.empty() && !undecodable_;
  return absl::OkStatus();
}

absl::StatusOr<bool> LineReader::NextRawLine() {
  while (true) {
    const absl::string_view rest = absl::string_view(text_).substr(next_);
    const size_t length = std::find_if(rest.begin(), rest.end(), StopsLine) - rest.begin();
    const absl::string_view end = rest.substr(length, 3);
    if (length > kMaxTraceLineBytes) {
      return absl::InvalidArgumentError(absl::StrCat("the line is longer than the limit of ",
                                                     FormatSize(kMaxTraceLineBytes),
                                                     ": put each record on a line of its own"));
    }
    if (!end.empty() && end[0] != '\n' && end[0] != '\r') {
      return absl::InvalidArgumentError(
          "this is binary data, not text: unpack anything but gzip, and save a workbook as CSV");
    }
    if (!at_end_ && (end.empty() || end == "\r" || end == "\r\r")) {
      HF_RETURN_IF_ERROR(Refill());
      continue;
    }
    line_.assign(rest.data(), length);
    // CRLF that went through a text-mode write on Windows has two CRs.
    const size_t end_bytes = end == "\r\r\n" ? 3 : absl::StartsWith(end, "\r\n") ? 2 : 1;
    next_ += std::min(length + end_bytes, rest.size());
    return !rest.empty();
  }
}

absl::StatusOr<bool> LineReader::Next() {
  while (true) {
    const absl::StatusOr<bool> more = NextRawLine();
    if (!more.ok()) return Blame(number_ + 1, more.status());
    if (!*more) return false;
    if (++number_ > kMaxTraceLines) {
      return absl::InvalidArgumentError(
          At(number_, absl::StrCat("the trace is longer than the limit of ", kMaxTraceLines,
                                   " lines: replay a part of it")));
    }
    Clean(line_);
    // A spreadsheet's empty row still has its separators.
    if (line_.find_first_not_of(" \t,;|\"") != std::string::npos) return true;
  }
}

std::string LineReader::At(uint64_t number, absl::string_view text) const {
  return absl::StrCat(name_, number == 0 ? "" : absl::StrCat(":", number), ": ", text);
}

absl::Status LineReader::Blame(uint64_t number, const absl::Status& status) const {
  return status.ok() ? status : absl::Status(status.code(), At(number, status.message()));
}

}  // namespace headfirst::trace
