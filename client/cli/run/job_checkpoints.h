// The supervisor's side of --checkpoint: the folder's lock, and the process that writes to it.
#pragma once

#include "client/cli/run/processes.h"
#include "client/cli/run/relay.h"

namespace headfirst::cli {

class JobCheckpoints {
 public:
  JobCheckpoints(std::string job_directory, Relay& relay)
      : job_directory_(std::move(job_directory)), relay_(relay) {}

  // Puts the options into this process's environment, for the ranks and the writer. If there is a
  // folder, it makes, checks and locks that.
  absl::Status Open(const RunOptions& options);
  bool has_folder() const { return !folder_.empty(); }
  // Whether another job still has the folder. An error, unless that one is about to end.
  absl::StatusOr<bool> AwaitsFolder();

  // While no rank runs.
  void RemoveClaim() const;

  // Starts the writer, if there should be one and none runs.
  absl::Status KeepWriter();
  pid_t writer() const { return writer_; }
  void WriterEnded(const Ending& ending);

  // Has the writer save the newest checkpoint and exit.
  void Finish();
  bool has_finished() const { return !has_folder() || gave_up_ || (is_finishing_ && has_saved_); }

 private:
  const std::string job_directory_;
  Relay& relay_;
  std::string folder_;
  UniqueFd lock_;
  bool is_locked_ = false;
  std::optional<absl::Time> busy_since_;
  pid_t writer_ = 0;
  UniqueFd writers_input_;
  absl::Time next_start_ = absl::InfinitePast();
  int failures_ = 0;  // Since Finish.
  bool is_finishing_ = false;
  bool has_saved_ = false;
  bool gave_up_ = false;
};

}  // namespace headfirst::cli
