// One start of all the ranks, and which of them failed first.
#pragma once

#include <map>
#include <optional>
#include <set>

#include <absl/status/status.h>

#include "client/cli/run/input.h"
#include "client/cli/run/job_directory.h"
#include "client/cli/run/processes.h"
#include "client/cli/run/relay.h"
#include "client/cli/run/run.h"

namespace headfirst::cli {

// Why an attempt has failed.
struct Failure {
  std::string description;
  int status = 1;       // For the command to exit with.
  std::set<int> ranks;  // Those that are to blame.
};

struct FailedRank {
  int rank = 0;
  Ending ending;
  bool heard_of_failure = false;
  // When it heard of a peer's end that may have made it fail. That peer is the likelier cause.
  std::optional<absl::Time> heard_at;
};

// How long a process that is ending by itself gets for that: a rank that has left its peers, or a
// helper whose rank has gone, such as a compressor of its output.
inline constexpr absl::Duration kTimeToExit = absl::Seconds(2);

class Attempt {
 public:
  Attempt(const RunOptions& options, const JobDirectory& directory)
      : options_(options), directory_(directory) {}

  // Starts the next attempt. After an error, some ranks may be running.
  absl::Status Start(const Input& input, Relay& relay);
  // Counts from 1.
  int number() const { return number_; }
  // Takes note of a child that has been reaped, which need not be a rank.
  void Ended(const Ending& ending);

  // The ranks that run, by their PIDs.
  const std::map<pid_t, int>& running() const { return running_; }
  // The running rank that is this process or an ancestor of it.
  std::optional<int> RankOf(pid_t pid) const;
  // The likeliest cause among the failures so far.
  const std::optional<FailedRank>& first_failed() const { return first_failed_; }

  // That as a Failure. REQUIRES: there is one.
  Failure Blame() const;
  // A rank that has exited with 0, of whose end all the others have heard as of a failure.
  std::optional<int> HiddenFailure() const;

  void SignalRanks(int signal) const;
  // With `from_terminal`, it leaves out the launcher's group, which has had the signal.
  void SignalGroups(int signal, bool from_terminal = false);
  // Passes on a signal that few programs expect. A rank that has no handler for it gets SIGTERM.
  void SignalOrTerminate(int signal);
  // Sends SIGTERM to the groups of those children that are in none of the known ones.
  void TerminateOrphans(const std::set<pid_t>& children);
  // That is no failure of theirs.
  void KillRanks();

 private:
  void ForgetEmptyGroups();
  void SignalGroupOf(int rank, int signal) const;

  const RunOptions& options_;
  const JobDirectory& directory_;
  int number_ = 0;
  std::map<pid_t, int> running_;
  std::map<pid_t, int> groups_;  // With the rank that each began with, or -1.
  std::optional<FailedRank> first_failed_;
  // The last rank to exit with 0 that had heard of no peer's end.
  std::optional<int> left_unprompted_;
};

}  // namespace headfirst::cli
