#include "client/cli/run/restart_check.h"

#include <sys/stat.h>

#include <set>

#include <absl/strings/str_cat.h>
#include <absl/strings/str_join.h>

#include "client/simulation/restart_check.h"
#include "client/simulation/settings.h"
#include "core/support/system_files.h"

namespace headfirst::cli {

RestartCheck::RestartCheck(std::string job_directory, int ranks, Relay& relay)
    : job_directory_(std::move(job_directory)), ranks_(ranks), relay_(relay) {
  mkdir(simulation::CheckFolder(job_directory_).c_str(), 0700);
  Begin(1, std::nullopt);
}

std::nullopt_t RestartCheck::Begin(int pass, std::optional<uint64_t> steps) {
  pass_ = pass;
  steps_ = steps;
  setenv(simulation::kCheckPassVariable, absl::StrCat(pass).c_str(), 1);
  if (steps) setenv(simulation::kCheckStepsVariable, absl::StrCat(*steps).c_str(), 1);
  return std::nullopt;
}

RestartCheck::Checksums RestartCheck::Read(int pass) const {
  Checksums checksums(std::in_place);
  for (int rank = 0;; ++rank) {  // Under mpirun there are more than the launcher knows of.
    const std::string path = simulation::ChecksumsPath(job_directory_, pass, rank);
    if (access(path.c_str(), F_OK) != 0) return rank < ranks_ ? std::nullopt : checksums;
    for (const std::string& line : ReadLines(path))
      (*checksums)[line.substr(line.find(' ') + 1)] += line.substr(0, line.find(' '));
  }
}

std::string RestartCheck::Compare(int pass, int other) const {
  const Checksums ours = Read(pass);
  const Checksums theirs = Read(other);
  if (!ours || !theirs) return !ours && !theirs ? "" : "the step at which the loop ends";
  std::set<std::string> names;
  for (const Checksums* all : {&ours, &theirs}) {
    for (const auto& [name, checksum] : **all) {
      if (!ours->contains(name) || !theirs->contains(name) || ours->at(name) != theirs->at(name))
        names.insert(name);
    }
  }
  return absl::StrJoin(names, ", ");
}

std::optional<int> RestartCheck::FinishPass(const v1::ListNamesResponse& names) {
  const v1::SimulationInfo& simulation = names.simulation();
  if (pass_ == 1 && Read(1)) return Begin(2, simulation.step());
  // The loop has ended by itself, so now its length is known.
  if (pass_ == 1 && !steps_ && simulation.step() >= 2) return Begin(1, simulation.step());
  if (pass_ == 1) {
    relay_.Report(
        "--check-restart needs a program whose Simulation takes two steps or more, and as many "
        "each time");
    return 1;
  }
  const std::string differences = Compare(1, 2);
  if (!differences.empty() && pass_ == 2) return Begin(3, steps_);
  const std::string restart = absl::StrCat("at step ", *steps_, ", a run that went on from step ",
                                           simulation.checkpoint_step());
  if (differences.empty()) {
    relay_.Report(restart +
                  " has the state and the output of an undisturbed one: restarts are sound");
    return 0;
  }
  relay_.Report(absl::StrCat(restart, " differs from an undisturbed one in ", differences));
  relay_.Report(
      Compare(2, 3).empty()
          ? "the program has forgotten something: a variable that it changes between steps is not "
            "protected"
          : "the program does not repeat itself even from the same checkpoint: look for the time, "
            "threads, or a random generator without a seed that is not protected");
  return static_cast<int>(Exit::kNo);
}

}  // namespace headfirst::cli
