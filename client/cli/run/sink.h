// The launcher's standard output or error. A write to it never waits for its reader.
#pragma once

#include <cstdint>
#include <string>

#include <absl/strings/string_view.h>

#include "core/support/handles.h"

namespace headfirst::cli {

class Sink {
 public:
  explicit Sink(int fd);

  // Queues text, with `tag` before each line. If another `writer` has left a line unfinished, that
  // line is ended first.
  void Append(uint64_t writer, absl::string_view text, absl::string_view tag = "");
  // Writes as much as the reader takes now.
  void Flush();

  int fd() const { return reopened_.valid() ? reopened_.get() : fd_; }
  bool is_terminal() const { return is_terminal_; }
  size_t backlog() const { return queued_.size() - written_; }
  bool IsInLineOf(uint64_t writer) const { return in_line_ && writer_ == writer; }
  // The errno of the last write that failed, or 0. What it could not write is dropped.
  int error() const { return error_; }
  // False for a pipe whose reader has gone, as after `| head`.
  bool HasReader() const;

 private:
  absl::string_view NextWrite() const;

  const int fd_;
  const bool is_terminal_;
  bool is_file_ = false;
  // The caller shares `fd_` and its flags, so only a description of our own can be non-blocking.
  UniqueFd reopened_;
  std::string queued_;
  size_t written_ = 0;
  uint64_t writer_ = 0;
  bool in_line_ = false;
  int error_ = 0;
};

}  // namespace headfirst::cli
