// Taking a checkpoint: in memory or, without room there, on disk.
#include <cstdio>

#include <absl/strings/str_cat.h>

#include "client/simulation/engine.h"
#include "client/simulation/inputs.h"
#include "client/simulation/manifest.h"
#include "client/simulation/restart_check.h"
#include "core/support/clock.h"
#include "core/support/status_macros.h"

namespace headfirst::simulation {

Part Engine::MakePart(std::vector<Array> own) const {
  Part part = {step_,          settings_.rank,  settings_.ranks, files_.directory(),
               std::move(own), files_.Measure()};
  for (const auto& [info, block] : shared_) {
    const auto [begin, end] = part.RangeOf(info);
    part.arrays.push_back({info, {block.data() + begin, block.data() + end}});
  }
  if (is_first()) {
    part.command = options_.command;
    part.inputs = inputs_;
  }
  return part;
}

absl::Status Engine::TakeCheckpoint(Part part, absl::Duration preparation) {
  const absl::Time start = SteadyNow();
  // One exchange tells all ranks the slot that rank 0 has chosen, and the longest preparation.
  std::array<int64_t, 2> agreed = {is_first() ? FreeSlot(state_) : 0,
                                   absl::ToInt64Nanoseconds(preparation)};
  HF_RETURN_IF_ERROR(collectives_->Reduce(Reduction::kMax, std::span<int64_t>(agreed)));
  const auto slot = static_cast<uint32_t>(agreed[0]);
  absl::Duration pause = absl::Nanoseconds(agreed[1]);

  bool on_disk = lacks_room_ && folder_;
  if (!on_disk) {
    const absl::Status copied = SaveInMemory(part, slot);
    if (!absl::IsResourceExhausted(copied) || settings_.check_pass != 0) HF_RETURN_IF_ERROR(copied);
    if (!copied.ok() && slot != kSpareSlot && !std::exchange(lacks_room_, true))
      ReportNoRoom(copied);
    if (!copied.ok() && !folder_)
      pause += absl::Milliseconds(200);  // So that it seldom tries again.
    on_disk = !copied.ok() && folder_;
  }
  if (on_disk) HF_RETURN_IF_ERROR(SaveOnDisk(part));
  has_checkpoint_ = true;
  if (is_first()) schedule_->NoteCheckpoint(step_, pause + (SteadyNow() - start), on_disk);
  return absl::OkStatus();
}

absl::Status Engine::SaveByRanks(Part part) {
  if (step_ != total_ && !writer_->is_terminating()) {
    writer_->Save(std::move(part));
    return absl::OkStatus();
  }
  SetPhase(Phase::kWaitingForDisk);
  HF_RETURN_IF_ERROR(writer_->SaveAndWait(std::move(part)));
  SetPhase(Phase::kStepping);
  if (!writer_->is_terminating()) return absl::OkStatus();
  if (is_first() && state_.saved_step == step_)
    Say(absl::StrCat("saved ", folder_->PathOf(step_), ", from which the same command goes on"));
  HF_RETURN_IF_ERROR(collectives_->Meet({Collectives::Call::kBarrier}));
  writer_.reset();  // SIGTERM takes effect here, unless the program has a handler of its own.
  StartWriter();
  return absl::OkStatus();
}

void Engine::StartWriter() {
  writer_.emplace(
      settings_, *collectives_, copies_, state_,
      RankWriter::Options{draft_tag_, directory_, has_checkpoint_, options_.every != 0});
}

absl::Status Engine::SaveInMemory(const Part& part, uint32_t slot) {
  const absl::Status copied = collectives_->Agree(copies_.Save(slot, part));
  if (copied.ok() && is_first()) state_.newest = {slot % 4, step_ % (uint64_t{1} << 62)};
  if (absl::IsResourceExhausted(copied)) copies_.Remove(slot);
  return copied;
}

void Engine::ReportNoRoom(const absl::Status& cause) {
  if (!is_first()) return;
  const uint64_t newest = state_.newest.load().step;
  Say(absl::StrCat("there is no room for a checkpoint in memory, so ",
                   folder_       ? "the ranks write to disk themselves, and wait for that"
                   : newest == 0 ? "the run goes on unprotected: give --checkpoint a folder"
                                 : absl::StrCat("the run goes on unprotected after step ", newest,
                                                ": give --checkpoint a folder"),
                   " (", cause.message(), ")"));
}

// A disk's failure does not stop the run.
absl::Status Engine::SaveOnDisk(Part& part) {
  SetPhase(Phase::kWaitingForDisk);
  const absl::Status written = WriteTogether(part);
  SetPhase(Phase::kStepping);
  if (!collectives_->failure().ok()) return written;
  if (is_first() && written.ok()) {
    state_.saved_step = step_;
    if (lacks_room_) state_.newest = Commit();
  } else if (is_first()) {
    folder_->Discard(CheckpointFolder::Draft::kOfRanks);
    if (std::exchange(last_disk_error_, std::string(written.message())) != written.message())
      Say(absl::StrCat("step ", step_, " was not saved, and the run goes on: ", written.message()));
  }
  if (!written.ok() || !lacks_room_) return absl::OkStatus();
  // The copies are now of no use, and the program may need their memory.
  HF_RETURN_IF_ERROR(collectives_->Meet({Collectives::Call::kBarrier}));
  for (uint32_t slot = 0; slot <= kSpareSlot; ++slot) copies_.Remove(slot);
  return absl::OkStatus();
}

absl::Status Engine::WriteTogether(Part& part) {
  constexpr auto kDraft = CheckpointFolder::Draft::kOfRanks;
  HF_RETURN_IF_ERROR(collectives_->Agree(is_first() ? folder_->Begin(kDraft) : absl::OkStatus()));
  HF_RETURN_IF_ERROR(collectives_->Agree(folder_->Write(kDraft, part)));
  std::vector<Part> parts;
  for (int rank = 0; rank < settings_.ranks; ++rank) {
    HF_ASSIGN_OR_RETURN(
        const std::string text,
        collectives_->Broadcast(rank == settings_.rank ? EncodePart(part) : "", rank));
    if (!is_first()) continue;
    HF_ASSIGN_OR_RETURN(parts.emplace_back(), DecodePart(text));
  }
  if (is_first()) DropWrittenInputs(parts);
  return collectives_->Agree(is_first() ? folder_->Publish(kDraft, parts) : absl::OkStatus());
}

// The process ends here, so that what follows the loop writes no result of a run that was cut
// short.
absl::Status Engine::EndPass(const Part& part) {
  HF_RETURN_IF_ERROR(
      collectives_->Agree(WriteChecksums(directory_, settings_.check_pass, part, files_)));
  std::fflush(nullptr);
  collectives_->BeforeExit();
  _exit(0);
}

}  // namespace headfirst::simulation
