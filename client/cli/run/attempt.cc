#include "client/cli/run/attempt.h"

#include <csignal>
#include <cstdlib>

#include <absl/strings/str_cat.h>

#include "core/support/clock.h"
#include "core/support/status_macros.h"

namespace headfirst::cli {
namespace {

// Of ranks that end together, the one with the least of this came first. A rank that was killed is
// likelier to have made another give up, in a way that we cannot see, than the reverse.
std::pair<absl::Time, bool> Lateness(const FailedRank& failed) {
  return {failed.heard_at.value_or(absl::InfinitePast()), !failed.ending.killed()};
}

void SetNumber(const char* name, int number) { setenv(name, absl::StrCat(number).c_str(), 1); }

// The launcher's group also has its caller's processes, which are not ours to signal.
void SignalGroup(pid_t group, int signal) {
  if (group != getpgrp()) return static_cast<void>(killpg(group, signal));
  for (const ProcessInfo& process : Descendants()) {
    if (process.group == group) kill(process.pid, signal);
  }
}

}  // namespace

Failure Attempt::Blame() const {
  const auto& [rank, ending, heard_of_failure, heard_at] = *first_failed_;
  Failure failure = {absl::StrCat("rank ", rank, " (pid ", ending.pid, ") ", ending.Describe()),
                     ending.ShellStatus(),
                     {rank}};
  if (!heard_of_failure) return failure;
  failure.description += " after a barrier, lock or pipe had told it that a peer was gone";
  if (left_unprompted_) {
    failure.description = absl::StrCat("rank ", *left_unprompted_,
                                       " exited with status 0 too early: ", failure.description);
    failure.ranks = {*left_unprompted_};
  }
  return failure;
}

std::optional<int> Attempt::HiddenFailure() const {
  for (int rank = 0; rank < options_.ranks; ++rank) {
    if (rank != left_unprompted_ && !directory_.HeardBy(rank).of_failure) return std::nullopt;
  }
  return options_.ranks > 1 ? left_unprompted_ : std::nullopt;
}

absl::Status Attempt::Start(const Input& input, Relay& relay) {
  ++number_;
  first_failed_.reset();
  left_unprompted_.reset();
  groups_.clear();
  directory_.ForgetPeerFailures();
  for (int rank = 0; rank < options_.ranks; ++rank) {
    HF_ASSIGN_OR_RETURN(const Relay::Streams streams, relay.OpenStreams(rank));
    const auto prepare = [&] {
      input.GiveTo(rank, number_);
      if (streams.output.valid()) dup2(streams.output.get(), STDOUT_FILENO);
      if (streams.error.valid()) dup2(streams.error.get(), STDERR_FILENO);
      if (relay.has_fake_terminal()) {  // A log wants no colours and no pager.
        setenv("TERM", "dumb", 1);
        for (const char* pager : {"PAGER", "GIT_PAGER"}) setenv(pager, "cat", 1);
      }
      setenv("HEADFIRST_DIR", directory_.path().c_str(), 1);
      SetNumber("HEADFIRST_RANK", rank);
      SetNumber("HEADFIRST_RANKS", options_.ranks);
      SetNumber("HEADFIRST_ATTEMPT", number_);
    };
    const bool shares_group = rank == 0 && input.is_terminal();
    HF_ASSIGN_OR_RETURN(const pid_t pid, Spawn(options_.command, {SIGKILL, shares_group, prepare}));
    running_[pid] = rank;
    groups_[shares_group ? getpgrp() : pid] = rank;
  }
  return absl::OkStatus();
}

void Attempt::Ended(const Ending& ending) {
  const auto rank = running_.extract(ending.pid);
  ForgetEmptyGroups();
  if (rank.empty()) return;
  const JobDirectory::Heard heard = directory_.HeardBy(rank.mapped());
  if (ending.ShellStatus() == 0) {
    if (!heard.of_failure) left_unprompted_ = rank.mapped();
    return;
  }
  FailedRank failed = {rank.mapped(), ending, heard.of_failure};
  if (heard.of_failure) {
    failed.heard_at = heard.last.value_or(SteadyNow());  // Older libraries write no time.
  } else if (heard.last && SteadyNow() - *heard.last < kTimeToExit) {
    failed.heard_at = heard.last;
  }
  if (!first_failed_ || Lateness(failed) < Lateness(*first_failed_)) first_failed_ = failed;
}

std::optional<int> Attempt::RankOf(pid_t pid) const {
  while (!running_.contains(pid)) {
    const std::optional<ProcessInfo> process = ReadProcess(pid);
    if (!process) return std::nullopt;
    pid = process->parent;
  }
  return running_.at(pid);
}

// The kernel may reuse an empty process group's id.
void Attempt::ForgetEmptyGroups() {
  std::erase_if(groups_, [](const auto& group) { return killpg(group.first, 0) != 0; });
}

void Attempt::SignalRanks(int signal) const {
  for (const auto& [pid, rank] : running_) kill(pid, signal);
}

void Attempt::SignalGroups(int signal, bool from_terminal) {
  ForgetEmptyGroups();
  for (const auto& [group, rank] : groups_) {
    if (!from_terminal || group != getpgrp()) SignalGroup(group, signal);
  }
}

void Attempt::SignalGroupOf(int rank, int signal) const {
  for (const auto& [group, its_rank] : groups_) {
    if (its_rank == rank) SignalGroup(group, signal);
  }
}

void Attempt::SignalOrTerminate(int signal) {
  for (const auto& [pid, rank] : running_) {
    if (Catches(pid, signal)) {
      kill(pid, signal);
    } else {
      SignalGroupOf(rank, SIGTERM);
    }
  }
}

void Attempt::TerminateOrphans(const std::set<pid_t>& children) {
  for (const pid_t child : children) {
    if (const pid_t group = getpgid(child); group >= 0 && groups_.emplace(group, -1).second)
      SignalGroup(group, SIGTERM);
  }
}

void Attempt::KillRanks() {
  SignalRanks(SIGKILL);
  running_.clear();
}

}  // namespace headfirst::cli
