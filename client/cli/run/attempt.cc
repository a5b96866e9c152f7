#include "client/cli/run/attempt.h"

#include <fcntl.h>

#include <csignal>
#include <cstdlib>

#include <absl/strings/str_cat.h>

#include "core/support/status_macros.h"

namespace headfirst::cli {
namespace {

// Of ranks that end together, the one with the least of this came first. A rank that was killed is
// likelier to have made another give up, in a way that we cannot see, than the reverse.
std::pair<bool, bool> Lateness(const Failure& failure) {
  return {failure.secondary, !failure.secondary && !failure.ending.killed()};
}

void SetNumber(const char* name, int number) { setenv(name, absl::StrCat(number).c_str(), 1); }

}  // namespace

std::string Failure::Describe() const {
  return absl::StrCat(
      "rank ", rank, " (pid ", ending.pid, ") ", ending.Describe(),
      secondary ? " after a barrier, lock or pipe had told it that a peer was gone" : "");
}

absl::Status Attempt::Start(const RunOptions& options, int number) {
  failure_.reset();
  groups_.clear();
  directory_.ForgetPeerFailures();
  for (int rank = 0; rank < options.ranks; ++rank) {
    HF_ASSIGN_OR_RETURN(const pid_t pid, Spawn(options.command, SIGKILL, [&] {
                          if (rank != 0)
                            dup2(open("/dev/null", O_RDONLY | O_CLOEXEC), STDIN_FILENO);
                          setenv("HEADFIRST_DIR", directory_.path().c_str(), 1);
                          SetNumber("HEADFIRST_RANK", rank);
                          SetNumber("HEADFIRST_RANKS", options.ranks);
                          SetNumber("HEADFIRST_ATTEMPT", number);
                        }));
    ranks_[pid] = rank;
    groups_.insert(pid);
  }
  return absl::OkStatus();
}

void Attempt::Ended(const Ending& ending) {
  const auto rank = ranks_.extract(ending.pid);
  ForgetEmptyGroups();
  if (rank.empty() || ending.ShellStatus() == 0) return;
  const Failure failure = {rank.mapped(), ending,
                           directory_.HeardBy(rank.mapped()).last.has_value()};
  if (!failure_ || Lateness(failure) < Lateness(*failure_)) failure_ = failure;
}

// Their numbers may go to strangers.
void Attempt::ForgetEmptyGroups() {
  std::erase_if(groups_, [](pid_t group) { return killpg(group, 0) != 0; });
}

void Attempt::TerminateOrphans(const std::set<pid_t>& children) {
  for (const pid_t child : children) {
    if (const pid_t group = getpgid(child); group > 0 && groups_.insert(group).second)
      killpg(group, SIGTERM);
  }
}

void Attempt::KillRanks() {
  SignalRanks(SIGKILL);
  ranks_.clear();
}

void Attempt::SignalRanks(int signal) const {
  for (const auto& [pid, rank] : ranks_) kill(pid, signal);
}

void Attempt::SignalGroups(int signal) {
  ForgetEmptyGroups();
  for (const pid_t group : groups_) killpg(group, signal);
}

}  // namespace headfirst::cli
