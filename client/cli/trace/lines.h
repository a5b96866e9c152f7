// The lines of a trace, whatever their encoding and their ends, and where each came from.
#pragma once

#include <iconv.h>

#include <cstdint>
#include <memory>
#include <string>

#include <absl/status/statusor.h>
#include <absl/strings/string_view.h>

#include "client/cli/trace/bytes.h"

namespace headfirst::trace {

class LineReader {
 public:
  absl::Status Open(const std::string& path);

  // Moves to the next line that is neither blank nor a comment. False at the end.
  absl::StatusOr<bool> Next();

  // The current line without its comment. Valid until Next().
  absl::string_view line() const { return line_; }
  uint64_t number() const { return number_; }

  // "file:line: text", or "file: text" for line 0.
  std::string At(uint64_t number, absl::string_view text) const;
  // `status`, blamed on a line.
  absl::Status Blame(uint64_t number, const absl::Status& status) const;

 private:
  struct CloseConverter {
    void operator()(iconv_t converter) const { iconv_close(converter); }
  };

  absl::Status DetectEncoding();
  absl::Status Refill();
  absl::StatusOr<bool> NextRawLine();

  std::string name_;
  ByteReader bytes_;
  std::unique_ptr<void, CloseConverter> converter_;  // Null if ASCII is stored as ASCII.
  std::string encoded_;
  std::string text_;
  size_t next_ = 0;  // Where the next line starts in `text_`.
  bool at_end_ = false;
  bool undecodable_ = false;  // What follows `text_` is not in the file's encoding.
  std::string line_;
  uint64_t number_ = 0;
};

}  // namespace headfirst::trace
