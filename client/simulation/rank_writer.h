// Checkpoints of ranks on many hosts, where no one process can read all the copies in memory.
//
// Each rank pauses to copy its state, and a thread writes that copy into a draft while the rank
// goes on. Rank 0's thread then waits until every part is there, and publishes the draft. The
// meeting at the end of each step tells all ranks whether any still writes, so they agree on when
// the next checkpoint may begin. A host whose disk is slow therefore delays checkpoints, and no
// step.
//
// At scale, by estimate: for each checkpoint a rank makes a folder, a file for each array and one
// for its description, and rank 0 reads the descriptions into the manifest, which has about 300
// bytes for each array of each rank. With 1,000 hosts of 32 ranks and five arrays, that is 220,000
// files and folders. At 10,000 a second they take 22 s, and rank 0's reading takes 30 s at a
// millisecond each.
#pragma once

#include <atomic>
#include <memory>
#include <optional>
#include <thread>

#include "client/process/fork.h"
#include "client/simulation/checkpoint_folder.h"
#include "client/simulation/collectives.h"
#include "client/simulation/settings.h"
#include "client/simulation/termination.h"

namespace headfirst::simulation {

class RankWriter {
 public:
  // Collective. FAILED_PRECONDITION unless all ranks see the same folder. Gives a tag for the
  // drafts of this attempt, which a process of an earlier one cannot write to.
  static absl::StatusOr<std::string> CheckFolder(const std::string& folder, Collectives& ranks);

  struct Options {
    std::string tag;
    std::string directory;         // Of this host's daemon.
    bool has_checkpoint = false;   // Otherwise the first that is due is written.
    bool has_fixed_steps = false;  // Whether only the program's `every` makes a checkpoint due.
  };
  RankWriter(const Settings& settings, Collectives& ranks, MemoryCopies& copies, State& state,
             Options options);
  RankWriter(const RankWriter&) = delete;
  // Finishes the write that is under way.
  ~RankWriter();

  // Collective, in the place of that of `ranks`.
  absl::Status EndStep();
  // Whether the next step's end should take a checkpoint.
  bool wants_checkpoint() const;
  // Whether the job has had SIGTERM, and so ends after the next checkpoint.
  bool is_terminating() const { return is_terminating_; }

  // For a step whose checkpoint is due. It is skipped if it is too early for the disk.
  void Save(Part part);
  // Collective. Returns when the checkpoint is on disk, or has failed.
  absl::Status SaveAndWait(Part part);

 private:
  CheckpointFolder FolderFor(uint64_t step) const;
  absl::Status AwaitIdle();
  // With `keepers` the part is a copy, which the thread writes. Otherwise it is written now.
  void Begin(LoadedPart loaded);
  void Finish(LoadedPart loaded, std::optional<absl::Status> written);
  absl::Status Publish(const CheckpointFolder& folder);
  void ScheduleNext(int64_t pause);

  const Settings& settings_;
  Collectives& ranks_;
  MemoryCopies& copies_;
  State& state_;
  const Options options_;
  const uint64_t generation_ = internal::ForkGeneration();
  DeferredTermination termination_;

  // What the last meeting has told all ranks.
  bool is_any_busy_ = false;
  bool is_time_ = false;
  bool is_terminating_ = false;
  int64_t next_at_ = 0;  // By CoarseNanoseconds. Only rank 0's counts.

  std::unique_ptr<std::thread> thread_;
  std::atomic<bool> is_busy_ = false;
  std::atomic<bool> has_failed_ = false;
  // When rank 0's thread stops waiting for the other parts.
  std::atomic<int64_t> give_up_at_ = INT64_MAX;
  std::string last_error_;  // The thread's.
};

}  // namespace headfirst::simulation
