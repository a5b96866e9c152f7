// One rank of a simulation, for any language. The language's side says what the rank's own state
// is.
//
// Its calls come in this order: Open, any Zeros, BeginResume, FinishResume, and EndStep for each
// step.
#pragma once

#include <deque>
#include <memory>
#include <optional>

#include "client/simulation/checkpoint_folder.h"
#include "client/simulation/collectives.h"
#include "client/simulation/job.h"
#include "client/simulation/output_files.h"
#include "client/simulation/rank_writer.h"
#include "client/simulation/schedule.h"

namespace headfirst::simulation {

struct EngineOptions {
  uint64_t every = 0;
  // What a later run must repeat. Empty for the process's own command line.
  std::vector<std::string> command;
};

class Engine {
 public:
  // `client` is of the job's daemon.
  static absl::StatusOr<std::unique_ptr<Engine>> Open(const Job& job, const Client& client,
                                                      EngineOptions options);
  ~Engine() { LeaveLoop(); }

  Collectives& collectives() { return *collectives_; }
  OutputFiles& files() { return files_; }
  bool has_resumed() const { return stage_ != Stage::kBeforeLoop; }

  // The block lasts as long as this object.
  absl::StatusOr<const Block*> Zeros(ArrayInfo info, const std::string& metadata);

  // Gives the rank's own arrays at the checkpoint, or nothing for a fresh run. Their bytes are
  // valid until FinishResume, and the shared arrays have been restored.
  absl::StatusOr<std::optional<std::vector<Array>>> BeginResume(std::optional<uint64_t> total);
  // `restored` says whether they suit this program. Returns the number of finished steps.
  absl::StatusOr<uint64_t> FinishResume(const absl::Status& restored);

  bool checkpoint_due() const { return due_; }
  // Whether that checkpoint will only be compared with another, by --check-restart. Equal values
  // must then have equal bytes.
  bool comparison_due() const { return due_ && settings_.check_pass != 0 && has_checkpoint_; }
  // `own` is needed only if a checkpoint is due. `preparation` is the time that it took to make.
  absl::Status EndStep(std::vector<Array> own = {},
                       absl::Duration preparation = absl::ZeroDuration());
  void LeaveLoop();

 private:
  enum class Stage { kBeforeLoop, kResuming, kInLoop, kAfterLoop };
  struct SharedArray {
    ArrayInfo info;
    Block block;
  };

  Engine(const Settings& settings, const Client& client, const std::string& directory,
         EngineOptions options, Block claim, Block state, std::unique_ptr<Collectives> collectives,
         bool may_restore);
  bool is_first() const { return settings_.rank == 0; }
  void SetPhase(Phase phase);
  bool IsNextDue() const;

  // engine_resume.cc
  absl::Status LoadNewest();
  absl::Status CheckCommand();
  absl::Status CheckSharedArrays() const;
  absl::Status Refuse(const absl::Status& reason);

  // engine_checkpoint.cc
  Part MakePart(std::vector<Array> own) const;
  absl::Status TakeCheckpoint(Part part, absl::Duration preparation);
  absl::Status SaveByRanks(Part part);
  void StartWriter();
  absl::Status SaveInMemory(const Part& part, uint32_t slot);
  absl::Status SaveOnDisk(Part& part);
  absl::Status WriteTogether(Part& part);
  void ReportNoRoom(const absl::Status& cause);
  absl::Status EndPass(const Part& part);

  const Settings settings_;
  const std::string directory_;
  EngineOptions options_;
  const Client client_;
  const Block claim_;  // Its name says that this rank is taken.
  const Block state_block_;
  State& state_;
  const std::unique_ptr<Collectives> collectives_;
  MemoryCopies copies_;
  std::optional<CheckpointFolder> folder_;
  OutputFiles files_;
  std::deque<SharedArray> shared_;
  std::vector<InputFile> inputs_;

  Stage stage_ = Stage::kBeforeLoop;
  std::optional<uint64_t> total_;
  std::optional<LoadedPart> loaded_;
  std::string loaded_from_;  // Its folder, or empty for memory.
  std::vector<uint64_t> damaged_;

  std::optional<Schedule> schedule_;
  std::string draft_tag_;
  std::optional<RankWriter> writer_;  // In the loop, if the ranks write.
  uint64_t step_ = 0;
  bool due_ = false;
  bool has_checkpoint_ = false;
  bool lacks_room_ = false;
  std::string last_disk_error_;
};

}  // namespace headfirst::simulation
