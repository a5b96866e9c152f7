// Passes the ranks' output on in whole lines.
//
// A rank's standard output is a pseudoterminal, as under mpirun, because C, Python and most other
// languages then write each line at once. So no line is still in a buffer when the rank is ended.
// The relay reads what each rank writes, and holds an unfinished line back until its end comes.
// When the launcher's own reader is slow, the relay stops reading, and so the ranks wait.
//
// - TERM is `dumb` if the output goes to a file or a pipe.
// - A line is not held back if it is a prompt at a terminal, a progress bar that begins with a
//   carriage return, or longer than 16 MiB.
// - When the reader has gone, as after `| head`, the job ends as by SIGPIPE.
// - A lone rank without --tag-output writes to the terminal itself. Without --restarts,
//   --step-timeout and --checkpoint it does so to a file or a pipe too, and buffers as it would by
//   itself.
#pragma once

#include <poll.h>

#include <optional>
#include <set>
#include <string>
#include <vector>

#include <absl/status/statusor.h>
#include <absl/time/time.h>

#include "client/cli/run/run.h"
#include "client/cli/run/sink.h"

namespace headfirst::cli {

class Relay {
 public:
  // With `rank_0_may_prompt`, somebody types that rank's input.
  Relay(const RunOptions& options, bool rank_0_may_prompt);

  // Both are invalid for a rank that writes to the launcher's streams itself.
  struct Streams {
    UniqueFd output;
    UniqueFd error;
  };
  // Call it for each rank in order.
  absl::StatusOr<Streams> OpenStreams(int rank);
  // Whether the ranks' terminal is only ours, and their output ends in a file or a pipe.
  bool has_fake_terminal() const { return !direct_ && !output_.is_terminal(); }

  // Adds what poll() should watch. `urgent` lets the ranks write much more ahead of a slow reader.
  void Watch(std::vector<pollfd>& watched, bool urgent);
  // Takes the result of that poll().
  void Forward(const std::vector<pollfd>& watched);
  // Passes on all that the rank has written so far.
  void Drain(int rank);
  // The same for every rank, whose streams it closes.
  void CloseStreams();

  // One line of the launcher's own on standard error.
  void Report(absl::string_view text);
  // The last lines that the rank wrote to standard error in this attempt.
  std::vector<std::string> LastErrorLines(int rank) const;
  // The ranks that have written to standard error after this one last did.
  std::set<int> LaterErrorWriters(int rank) const;

  bool is_flushed() const { return output_.backlog() + error_.backlog() == 0; }
  bool is_congested() const;
  bool HasReader() const { return output_.HasReader(); }
  // Whether something was written after its reader had gone. It has been dropped.
  bool is_broken() const {
    return !direct_ && (output_.error() == EPIPE || error_.error() == EPIPE);
  }
  // Whether a write has failed, other than for lack of a reader. That has been reported.
  bool has_lost_output() const { return has_lost_output_; }

 private:
  struct Source {
    UniqueFd fd;
    int rank = 0;
    Sink* sink = nullptr;
    uint64_t id = 0;
    std::string tag;
    std::optional<size_t> watched_at;  // Its place in the list for poll().
    std::string unfinished;
    absl::Time unfinished_since;
    absl::Time last_read = absl::InfinitePast();
    std::string tail;
  };

  Sink& ErrorSink() { return merged_ ? output_ : error_; }
  const Source* ErrorSource(int rank) const;
  absl::StatusOr<UniqueFd> AddSource(int rank, Sink& sink, bool as_terminal);
  // False if there was nothing to read.
  bool Read(Source& source);
  void Take(Source& source, absl::string_view text);
  void PassOnUnfinished(Source& source);
  bool IsDue(const Source& source) const;
  void FlushSinks();

  const RunOptions& options_;
  const bool rank_0_may_prompt_;
  Sink output_{STDOUT_FILENO};
  Sink error_{STDERR_FILENO};
  // The two are one file, as after 2>&1. Each rank then has one stream, which keeps its order.
  const bool merged_;
  const bool direct_;
  std::vector<Source> sources_;
  uint64_t last_id_ = 0;
  bool has_lost_output_ = false;
};

}  // namespace headfirst::cli
