// Choosing the checkpoint to go on from, and restoring or refusing it.
#include <absl/strings/str_cat.h>
#include <absl/strings/str_join.h>

#include "client/simulation/engine.h"
#include "client/simulation/inputs.h"
#include "core/support/status_macros.h"
#include "core/support/text.h"

namespace headfirst::simulation {

absl::StatusOr<std::optional<std::vector<Array>>> Engine::BeginResume(
    std::optional<uint64_t> total) {
  if (has_resumed()) {
    return absl::FailedPreconditionError(
        "a program has one loop, and this is its second: keep the phase in the state, and do all "
        "phases in one loop");
  }
  stage_ = Stage::kResuming;
  total_ = total;
  HF_RETURN_IF_ERROR(collectives_->Meet({.kind = Collectives::Call::kResume,
                                         .count = total.value_or(UINT64_MAX),
                                         .detail = options_.every}));
  HF_RETURN_IF_ERROR(Refuse(LoadNewest()));
  absl::Status suits = is_first() ? CheckCommand() : absl::OkStatus();
  if (loaded_) {
    suits.Update(CheckSharedArrays());
    suits.Update(files_.Check(loaded_->part.files));
  }
  HF_RETURN_IF_ERROR(Refuse(collectives_->Agree(suits)));
  if (!loaded_) return std::nullopt;

  std::vector<Array> own;
  for (const Array& array : loaded_->part.arrays) {
    if (!array.info.shared) {
      own.push_back(array);
      continue;
    }
    const Block& block = std::ranges::find(shared_, array.info, &SharedArray::info)->block;
    array.CopyTo(block.data() + loaded_->part.RangeOf(array.info).begin);
  }
  HF_RETURN_IF_ERROR(collectives_->Meet({Collectives::Call::kResume}));
  return own;
}

// Rank 0 proposes each checkpoint in turn, from the newest on, until all ranks find their parts
// whole.
absl::Status Engine::LoadNewest() {
  const Commit in_memory = state_.newest;
  absl::StatusOr<std::vector<uint64_t>> on_disk = std::vector<uint64_t>();
  if (is_first() && folder_) on_disk = folder_->Steps();
  HF_RETURN_IF_ERROR(collectives_->Agree(on_disk.status()));
  uint64_t memory_step = in_memory.step;
  bool any_damaged = false;
  for (size_t next = 0;;) {
    HF_ASSIGN_OR_RETURN(const uint64_t disk_step,
                        collectives_->Broadcast(next < on_disk->size() ? (*on_disk)[next] : 0));
    if (memory_step == 0 && disk_step == 0) break;
    const bool from_memory = memory_step >= disk_step;
    loaded_from_ = from_memory ? "" : folder_->PathOf(disk_step);
    absl::StatusOr<LoadedPart> loaded =
        from_memory ? copies_.Load(in_memory)
                    : folder_->Load(disk_step, settings_.rank, settings_.ranks);
    const absl::Status whole = collectives_->Agree(loaded.status());
    if (whole.ok()) loaded_ = *std::move(loaded);
    if (!absl::IsDataLoss(whole)) return whole;
    any_damaged = true;
    if (is_first()) {
      Say(absl::StrCat("the checkpoint ", from_memory ? "in memory" : loaded_from_,
                       " is damaged: ", whole.message()));
    }
    if (from_memory) {
      memory_step = 0;
      if (is_first()) state_.newest = Commit();
    } else {
      damaged_.push_back(disk_step);
      ++next;
    }
  }
  loaded_from_ = settings_.folder;
  if (!any_damaged) return absl::OkStatus();
  return absl::FailedPreconditionError("no whole checkpoint is left: restore one from a backup");
}

// Within one job, the inputs are those with which the job began.
absl::Status Engine::CheckCommand() {
  if (!folder_) return absl::OkStatus();
  if (loaded_ && loaded_from_.empty()) {
    inputs_ = loaded_->part.inputs;
    return absl::OkStatus();
  }
  inputs_ = FindInputs(options_.command, loaded_ ? &loaded_->part : nullptr);
  if (!loaded_) return absl::OkStatus();
  const std::string changes =
      absl::StrJoin(ListChanges(loaded_->part, options_.command, inputs_), ", and ");
  if (changes.empty()) return absl::OkStatus();
  if (!settings_.accept_changes) {
    return absl::FailedPreconditionError(
        absl::StrCat(changes, ": to go on all the same, give --accept-changes or set ",
                     kAcceptChangesVariable, "=1"));
  }
  Say("going on although " + changes);
  return absl::OkStatus();
}

absl::Status Engine::CheckSharedArrays() const {
  std::vector<ArrayInfo> saved, live;
  for (const Array& array : loaded_->part.arrays) {
    if (array.info.shared) saved.push_back(array.info);
  }
  for (const SharedArray& array : shared_) live.push_back(array.info);
  return CheckSameArrays(saved, live, "zeros");
}

// Another attempt would only be refused again, so the launcher is told.
absl::Status Engine::Refuse(const absl::Status& reason) {
  if (reason.ok() || !collectives_->failure().ok()) return reason;
  SetPhase(Phase::kRefused);
  const std::string message = absl::StrCat(
      "cannot go on from ",
      loaded_from_.empty() ? "the checkpoint in memory" : Printable(loaded_from_), ", because ",
      reason.message(), folder_ ? ". To start afresh, give --checkpoint another folder" : "");
  if (is_first()) Say(message);                                    // The program may only exit.
  collectives_->Meet({Collectives::Call::kResume}).IgnoreError();  // No rank may end before that.
  return absl::FailedPreconditionError(message);
}

absl::StatusOr<uint64_t> Engine::FinishResume(const absl::Status& restored) {
  HF_RETURN_IF_ERROR(Refuse(collectives_->Agree(restored)));
  absl::Status settled = files_.Settle(loaded_ ? loaded_->part.files : std::vector<OutputFile>());
  if (is_first()) {
    for (const uint64_t step : damaged_) settled.Update(folder_->SetAside(step));
  }
  HF_RETURN_IF_ERROR(collectives_->Agree(settled));

  has_checkpoint_ = loaded_.has_value();
  step_ = loaded_ ? loaded_->part.step : 0;
  if (is_first()) {
    if (loaded_) {
      Say(absl::StrCat("going on from step ", step_,
                       loaded_from_.empty() ? "" : ", in " + loaded_from_));
    } else if (state_.step != 0 && settings_.check_pass == 0) {
      Say("starting from the beginning, because no checkpoint had been taken");
    }
    if (loaded_ && total_ && step_ >= *total_) {
      Say(absl::StrCat("no step is left of ", *total_, ", so only what follows the loop is run, ",
                       "and it has only the state to go by"));
    }
  }
  if (settings_.leads_host) {
    if (loaded_ && !loaded_from_.empty()) state_.saved_step = step_;
    state_.step = step_;
    state_.step_ended_at = CoarseNanoseconds();
  }
  loaded_.reset();
  schedule_.emplace(settings_, state_, options_.every, step_, total_);
  if (settings_.ranks_write) StartWriter();
  due_ = IsNextDue();
  stage_ = Stage::kInLoop;
  SetPhase(Phase::kStepping);
  if (total_ && step_ >= *total_) LeaveLoop();
  return step_;
}

}  // namespace headfirst::simulation
