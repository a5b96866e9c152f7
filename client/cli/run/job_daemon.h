// A job's private headfirstd, which is started again whenever it ends.
#pragma once

#include <string>
#include <vector>

#include <absl/status/status.h>

#include "client/cli/run/processes.h"
#include "client/cli/run/relay.h"
#include "client/cli/stub.h"
#include "core/support/handles.h"

namespace headfirst::cli {

class JobDaemon {
 public:
  JobDaemon(std::string directory, const std::vector<std::string>& options, Relay& relay);

  // Does not wait for it to be ready.
  absl::Status Start();
  pid_t pid() const { return pid_; }
  bool ready() const { return ready_; }

  // Readable when ReadOutput has something to do, or -1.
  int output() const { return output_.get(); }
  void ReadOutput();

  // Starts it again, unless that is hopeless. `cause` goes into the report of its end.
  absl::Status Restart(const Ending& ending, const std::string& cause);
  bool has_served() const { return has_served_; }

  // So that the next attempt makes them anew. One that a process outside the job has open stays.
  absl::Status RemoveBarriersAndPipes() const;
  // So that these processes' jobs are not charged a delivery when they are ended.
  void MarkPreempted(const std::vector<pid_t>& pids) const;
  absl::StatusOr<v1::ListNamesResponse> Names() const;

 private:
  absl::StatusOr<Stub> Connect() const;

  Relay& relay_;
  std::string directory_;
  std::vector<std::string> command_;
  bool listens_ = false;
  pid_t pid_ = 0;
  UniqueFd output_;
  bool ready_ = false;
  bool has_served_ = false;
  int failed_starts_ = 0;
};

}  // namespace headfirst::cli
