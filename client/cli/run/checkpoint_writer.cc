#include "client/cli/run/checkpoint_writer.h"

#include <poll.h>
#include <sys/prctl.h>

#include <csignal>
#include <set>

#include <absl/strings/str_cat.h>
#include <absl/time/clock.h>

#include "client/cli/run/processes.h"
#include "client/simulation/checkpoint_folder.h"
#include "client/simulation/inputs.h"
#include "client/simulation/settings.h"
#include "core/support/clock.h"
#include "core/support/status_macros.h"

namespace headfirst::cli {
namespace {

using simulation::Commit;
using simulation::Part;

bool HasInputEnded(absl::Duration wait) {
  pollfd input = {STDIN_FILENO, POLLIN};
  return poll(&input, 1, static_cast<int>(absl::ToInt64Milliseconds(wait))) > 0;
}

class Writer {
 public:
  Writer(const simulation::Settings& settings, Client client, Block state)
      : settings_(settings), client_(std::move(client)), block_(std::move(state)) {
    state_.pinned = 0;  // A writer that was killed may have left it set.
  }

  void Run() {
    absl::Time next = SteadyNow() + settings_.disk_period;
    absl::Time save_by = settings_.save_by;
    while (!HasInputEnded(absl::Milliseconds(10))) {
      const bool is_late = absl::Now() >= save_by;
      if ((SteadyNow() < next && !is_late) || !HasUnsaved()) continue;
      const absl::Time start = SteadyNow();
      const bool saved = SaveAndReport(/*is_last=*/false);
      next = saved ? start + settings_.disk_period
                   : SteadyNow() +
                         std::clamp(settings_.disk_period, absl::Seconds(1), absl::Seconds(30));
      if (is_late) save_by = absl::InfiniteFuture();
    }
    if (HasUnsaved()) {
      SaveAndReport(/*is_last=*/true);
    } else if (!saved_.empty() && saved_[0].step == state_.saved_step && DropWrittenInputs()) {
      folder_.Amend(saved_).IgnoreError();  // The next run then only needs --accept-changes.
    }
  }

 private:
  static constexpr auto kDraft = simulation::CheckpointFolder::Draft::kOfWriter;

  bool HasUnsaved() const { return state_.newest.load().step > state_.saved_step; }

  // The ranks choose no slot that is pinned, or that has the newest checkpoint. So a slot is safe
  // if it still has the newest after the pin.
  Commit PinNewest() {
    for (;;) {
      const Commit newest = state_.newest;
      state_.pinned = newest.slot + 1;
      if (state_.newest.load().step == newest.step) return newest;
    }
  }

  bool SaveAndReport(bool is_last) {
    const Commit newest = PinNewest();
    const absl::Status saved = newest.step == 0 ? absl::OkStatus() : Save(newest);
    state_.pinned = 0;
    if (!saved.ok()) folder_.Discard(kDraft);
    // What repeats, or goes as planned, is not worth a line.
    const bool is_news =
        std::exchange(last_error_, std::string(saved.message())) != saved.message();
    const uint64_t on_disk = state_.saved_step;
    const bool is_unfinished =
        state_.phase != simulation::Phase::kFinished || state_.step != on_disk;
    if (!saved.ok() && (is_news || is_last)) {
      Report(absl::StrCat("step ", uint64_t{newest.step}, " was not saved, so ",
                          on_disk == 0 ? "no checkpoint is on disk"
                                       : absl::StrCat("the newest on disk is step ", on_disk),
                          ": ", saved.message()));
    } else if (saved.ok() && (is_news || (is_last && is_unfinished))) {
      Report(
          absl::StrCat("saved ", folder_.PathOf(on_disk), ", from which the same command goes on"));
    }
    return saved.ok();
  }

  absl::Status Save(Commit commit) {
    HF_RETURN_IF_ERROR(folder_.Begin(kDraft));
    std::vector<Part> parts;
    for (int rank = 0; rank == 0 || rank < parts[0].ranks; ++rank) {
      HF_ASSIGN_OR_RETURN(simulation::LoadedPart loaded,
                          simulation::MemoryCopies(client_, rank).Load(commit));
      HF_RETURN_IF_ERROR(folder_.Write(kDraft, loaded.part));
      parts.push_back(
          std::move(loaded.part));  // Of the arrays, only the descriptions are used again.
    }
    saved_ = std::move(parts);
    DropWrittenInputs();
    HF_RETURN_IF_ERROR(folder_.Publish(kDraft, saved_));
    state_.saved_step = std::max<uint64_t>(state_.saved_step, commit.step);
    return absl::OkStatus();
  }

  // True if there were any.
  bool DropWrittenInputs() {
    const std::vector<std::string> changed = simulation::DropWrittenInputs(saved_);
    for (const std::string& path : changed) {
      if (reported_.insert(path).second)
        Report(path +
               " has changed during the run, so it counts as an output, and the next run will not "
               "check it");
    }
    return !changed.empty();
  }

  const simulation::Settings& settings_;
  const Client client_;
  const Block block_;
  simulation::State& state_ = *reinterpret_cast<simulation::State*>(block_.data());
  const simulation::CheckpointFolder folder_{settings_.folder};
  std::vector<Part> saved_;
  std::string last_error_;
  std::set<std::string> reported_;
};

}  // namespace

Outcome WriteCheckpoints(const CommonOptions& common) {
  prctl(PR_SET_NAME, "hf-writer");
  // A scheduler signals every process of a job, and that is when this one has its work to do.
  for (const int signal : {SIGHUP, SIGINT, SIGPIPE, SIGTERM, SIGUSR1, SIGUSR2, SIGXCPU, SIGXFSZ})
    std::signal(signal, SIG_IGN);
  HF_ASSIGN_OR_RETURN(const simulation::Settings settings, simulation::Settings::FromEnvironment());
  HF_ASSIGN_OR_RETURN(const Client client, Client::Connect({.dir = common.dir,
                                                            .label = "checkpoint writer",
                                                            .wait_for_daemon = absl::Seconds(5),
                                                            .lane = false}));
  for (bool has_ended = false;; has_ended = HasInputEnded(absl::Milliseconds(50))) {
    absl::StatusOr<Block> state = client.Open(simulation::kStateName);
    if (state.ok() && state->length() == sizeof(simulation::State)) {
      Writer(settings, client, *std::move(state)).Run();
      return Exit::kYes;
    }
    if (!state.ok() && !absl::IsNotFound(state.status())) return state.status();
    if (has_ended) break;
  }
  Report("the program had opened no Simulation when it ended, so --checkpoint has saved nothing");
  return Exit::kYes;
}

}  // namespace headfirst::cli
