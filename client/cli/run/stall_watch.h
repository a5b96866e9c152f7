// Finds an attempt that makes no progress, by asking the daemon who waits where.
//
// - --step-timeout counts from the start of the ranks to their end, but not while the job is
//   suspended or waits for the reader of its output.
// - For a Simulation it times each step instead, and not what comes before or after the loop, or a
//   wait for the disk. Without --checkpoint, that is known only once the program has opened it. A
//   loop of unknown length ends when the simulation is closed.
// - A rank may exit with 0 before it has opened a barrier or a pipe at which all the others then
//   wait. After four seconds that fails the attempt with status 1. There is only a warning if the
//   wait may yet end: if it has a timeout, is at a queue, or is that of a thread or of a rank with
//   children.
#pragma once

#include <map>
#include <optional>

#include "client/cli/run/attempt.h"
#include "client/cli/run/job_daemon.h"
#include "core/support/clock.h"

namespace headfirst::cli {

// It lasts for one attempt.
class StallWatch {
 public:
  StallWatch(const RunOptions& options, const JobDirectory& directory, const JobDaemon& daemon,
             const Attempt& attempt, Relay& relay, bool expects_simulation)
      : options_(options),
        directory_(directory),
        daemon_(daemon),
        attempt_(attempt),
        relay_(relay),
        is_simulation_(expects_simulation) {}

  // Call it several times a second. It fails the attempt if no round of a barrier has ended for the
  // step timeout, or if the ranks that remain would wait for ever for one that has exited.
  std::optional<Failure> Check();
  // The time until now does not count, as when the job has been suspended.
  void ResetTimers();

 private:
  // Who waits where, at one moment.
  struct Waits {
    std::map<int, const v1::NameInfo*> of_rank;
    std::set<int> missing;                   // At a barrier where others wait.
    const v1::NameInfo* barrier = nullptr;   // At which somebody waits.
    const v1::NameInfo* deserted = nullptr;  // The same of any kind, with nobody to end the wait.
    bool truncated = false;                  // The daemon did not list every waiter.
  };

  void SkipSuspension(absl::Time now);
  Waits ReadWaits(const v1::ListNamesResponse& names) const;
  void NoteRounds(const v1::ListNamesResponse& names);
  Failure StepTimedOut(const Waits& waits) const;
  std::optional<Failure> CheckForDesertion(const Waits& waits, absl::Time now);
  bool AllWaitWithoutEnd() const;
  std::string NameExitedRanks() const;

  const RunOptions& options_;
  const JobDirectory& directory_;
  const JobDaemon& daemon_;
  const Attempt& attempt_;
  Relay& relay_;
  // Then only its steps are timed, and not the rounds of barriers.
  bool is_simulation_;
  std::optional<uint64_t> step_;  // While it is in its loop.
  absl::Time last_check_ = SteadyNow();
  absl::Time next_look_ = SteadyNow();
  std::map<uint64_t, uint32_t> rounds_;  // By the id of the barrier's block.
  absl::Time last_round_ = SteadyNow();
  // When it was last not so that all ranks waited, with a name deserted; and that none had a
  // timeout.
  absl::Time last_not_deserted_ = SteadyNow();
  absl::Time last_not_endless_ = SteadyNow();
  bool has_warned_ = false;
};

}  // namespace headfirst::cli
