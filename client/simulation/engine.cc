// Joining the ranks, shared arrays, and the end of a step.
#include "client/simulation/engine.h"

#include <set>

#include <absl/strings/str_cat.h>

#include "client/simulation/checksum.h"
#include "client/simulation/inputs.h"
#include "client/simulation/mailboxes.h"
#include "client/simulation/mpi_collectives.h"
#include "client/simulation/restart_check.h"
#include "core/support/mutex.h"
#include "core/support/status_macros.h"
#include "core/support/text.h"

namespace headfirst::simulation {
namespace {

absl::StatusOr<Block> ClaimRank(const Client& client, int rank) {
  HF_ASSIGN_OR_RETURN(Block claim, client.Allocate(1));
  const absl::Status published = claim.Publish(absl::StrCat("headfirst.rank.", rank));
  if (published.ok()) return claim;
  if (!absl::IsAlreadyExists(published)) return published;
  return absl::AlreadyExistsError(absl::StrCat(
      "rank ", rank, " has a Simulation already: make one in each rank, and none in its children. ",
      "Under mpirun every process inherits the same rank, so give Simulation one communicator for "
      "all"));
}

// Without the launcher, each simulation has a job of its own, and only the process sees them all.
absl::Status CheckFolderIsUnused(const std::string& folder) {
  static constinit Mutex mutex;
  static constinit std::set<std::string>* used = nullptr;
  const MutexLock lock(mutex);
  if (used == nullptr) used = new std::set<std::string>;
  if (used->insert(folder).second) return absl::OkStatus();
  return absl::FailedPreconditionError(absl::StrCat(
      "this process has run a simulation on ", Printable(folder),
      " already, and another would go on from its end: ", "give each a folder of its own, in ",
      kCheckpointVariable));
}

// Otherwise a second loop would go on from the checkpoint of the first.
absl::Status BeginAttempt(const Settings& settings, State& state) {
  if (settings.attempt != 0 && state.attempt == settings.attempt &&
      state.phase != Phase::kStarting) {
    return absl::FailedPreconditionError(
        "this job has run a simulation already, and a job has only one: give each a `headfirst "
        "run` "
        "of its own, or keep the phase in the state");
  }
  state.phase = Phase::kStarting;
  state.attempt = settings.attempt;
  state.due[0] = state.due[1] = 0;
  if (settings.check_pass == 1 || settings.ranks_write) state.newest = Commit();
  return absl::OkStatus();
}

}  // namespace

absl::StatusOr<std::unique_ptr<Engine>> Engine::Open(const Job& job, const Client& client,
                                                     EngineOptions options) {
  const Settings& settings = job.settings;
  Block claim, block;
  const auto take_place = [&]() -> absl::Status {
    // In a notebook, which gives its own command, running a cell again is running the command
    // again.
    if (!settings.has_launcher && !settings.folder.empty() && options.command.empty())
      HF_RETURN_IF_ERROR(CheckFolderIsUnused(settings.folder));
    HF_ASSIGN_OR_RETURN(claim, ClaimRank(client, settings.rank));
    HF_ASSIGN_OR_RETURN(block, client.OpenOrCreate(kStateName, sizeof(State)));
    return settings.leads_host ? BeginAttempt(settings, *reinterpret_cast<State*>(block.data()))
                               : absl::OkStatus();
  };
  std::unique_ptr<Collectives> collectives;
  if (job.communicator) {
    collectives = std::make_unique<MpiCollectives>(*job.communicator);
    HF_RETURN_IF_ERROR(collectives->Agree(take_place()));
  } else {
    HF_RETURN_IF_ERROR(take_place());
    HF_ASSIGN_OR_RETURN(collectives, Mailboxes::Open(client, settings.rank, settings.ranks));
  }
  std::string draft_tag;
  if (settings.ranks_write) {
    HF_ASSIGN_OR_RETURN(draft_tag, RankWriter::CheckFolder(settings.folder, *collectives));
  }
  const State& state = *reinterpret_cast<State*>(block.data());
  bool may_restore = state.newest.load().step != 0;
  if (!settings.folder.empty()) {
    HF_ASSIGN_OR_RETURN(const std::vector<uint64_t> steps,
                        CheckpointFolder(settings.folder).Steps());
    may_restore |= !steps.empty();
  }
  if (options.command.empty()) options.command = OwnCommandLine();
  std::unique_ptr<Engine> engine(new Engine(settings, client, job.directory, std::move(options),
                                            std::move(claim), std::move(block),
                                            std::move(collectives), may_restore));
  engine->draft_tag_ = draft_tag;
  return engine;
}

Engine::Engine(const Settings& settings, const Client& client, const std::string& directory,
               EngineOptions options, Block claim, Block state,
               std::unique_ptr<Collectives> collectives, bool may_restore)
    : settings_(settings),
      directory_(directory),
      options_(std::move(options)),
      client_(client),
      claim_(std::move(claim)),
      state_block_(std::move(state)),
      state_(*reinterpret_cast<State*>(state_block_.data())),
      collectives_(std::move(collectives)),
      copies_(client, settings.rank),
      files_(client, may_restore, settings.check_pass != 0 ? CheckFolder(directory) : "") {
  if (!settings.folder.empty()) folder_.emplace(settings.folder);
}

void Engine::SetPhase(Phase phase) {
  if (settings_.leads_host && !claim_.inherited()) state_.phase = phase;
}

absl::StatusOr<const Block*> Engine::Zeros(ArrayInfo info, const std::string& metadata) {
  const std::string& name = info.name;
  if (settings_.spans_hosts) {
    return absl::FailedPreconditionError(
        absl::StrCat("the ranks span several hosts, and cannot share the one array ", Quoted(name),
                     ": give each rank its own part as state, and send the edges by MPI"));
  }
  if (has_resumed()) {
    return absl::FailedPreconditionError(
        absl::StrCat(Quoted(name), " comes too late to be restored: make it before the loop"));
  }
  HF_RETURN_IF_ERROR(collectives_->Meet(
      {.kind = Collectives::Call::kZeros, .detail = Hash(name + Describe(info))}));
  const auto make = [&]() -> absl::StatusOr<Block> {
    HF_ASSIGN_OR_RETURN(Block made, client_.Allocate(info.bytes, {.alignment = 64}));
    HF_RETURN_IF_ERROR(made.Publish(name, {.metadata = metadata}));
    return made;
  };
  absl::StatusOr<Block> block = is_first() ? make() : Block();
  HF_RETURN_IF_ERROR(collectives_->Agree(block.status()));
  if (!is_first()) block = client_.Open(name);
  if (const auto [begin, end] = ShareOf(info.bytes, settings_.rank, settings_.ranks); block.ok())
    std::fill(block->data() + begin, block->data() + end, std::byte());
  HF_RETURN_IF_ERROR(collectives_->Agree(block.status()));
  info.shared = true;
  return &shared_.emplace_back(SharedArray{std::move(info), *std::move(block)}).block;
}

absl::Status Engine::EndStep(std::vector<Array> own, absl::Duration preparation) {
  if (stage_ != Stage::kInLoop) [[unlikely]] {
    return absl::FailedPreconditionError(
        stage_ == Stage::kAfterLoop
            ? "the loop has ended, and a program has only one: keep the phase in the state"
            : "a step can end only after resume has succeeded");
  }
  if (settings_.leads_host) schedule_->Plan(step_ + 1);
  HF_RETURN_IF_ERROR(writer_ ? writer_->EndStep() : collectives_->EndStep());
  ++step_;
  if (settings_.leads_host) state_.step.store(step_, std::memory_order_relaxed);
  if (due_) [[unlikely]] {
    Part part = MakePart(std::move(own));
    HF_RETURN_IF_ERROR(comparison_due() ? EndPass(part)
                       : writer_        ? SaveByRanks(std::move(part))
                                        : TakeCheckpoint(std::move(part), preparation));
  }
  due_ = IsNextDue();
  if (step_ == total_) [[unlikely]]
    LeaveLoop();
  return absl::OkStatus();
}

bool Engine::IsNextDue() const {
  return schedule_->IsDue(step_ + 1) || (writer_ && writer_->wants_checkpoint());
}

void Engine::LeaveLoop() {
  if (stage_ != Stage::kInLoop) return;
  stage_ = Stage::kAfterLoop;
  due_ = false;
  SetPhase(Phase::kFinished);
  writer_.reset();
}

}  // namespace headfirst::simulation
