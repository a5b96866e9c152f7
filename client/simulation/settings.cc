#include "client/simulation/settings.h"

#include <cstdlib>
#include <filesystem>

#include <absl/strings/numbers.h>
#include <absl/strings/str_cat.h>
#include <absl/time/clock.h>

#include "core/support/status_macros.h"
#include "core/support/text.h"

namespace headfirst::simulation {
namespace {

std::string Variable(const char* name) {
  const char* value = std::getenv(name);
  return value == nullptr ? "" : value;
}

absl::Status BadVariable(const char* name, const char* remedy) {
  return absl::InvalidArgumentError(
      absl::StrCat(name, " cannot be ", Quoted(Variable(name)), ": ", remedy));
}

template <typename Number>
absl::Status ReadInteger(const char* name, Number& number) {
  if (Variable(name).empty() || absl::SimpleAtoi(Variable(name), &number)) return absl::OkStatus();
  return BadVariable(name, "leave it to `headfirst run`");
}

absl::Time ShortlyBeforeJobEnds() {
  int64_t seconds = 0;
  if (!absl::SimpleAtoi(Variable("SLURM_JOB_END_TIME"), &seconds)) return absl::InfiniteFuture();
  const absl::Time end = absl::FromUnixSeconds(seconds);
  return end - std::min((end - absl::Now()) / 4, absl::Minutes(2));
}

}  // namespace

absl::StatusOr<Settings> Settings::FromEnvironment() {
  Settings settings = {.has_launcher = !Variable("HEADFIRST_RANK").empty(),
                       .save_by = ShortlyBeforeJobEnds()};
  HF_RETURN_IF_ERROR(ReadInteger("HEADFIRST_RANK", settings.rank));
  HF_RETURN_IF_ERROR(ReadInteger("HEADFIRST_RANKS", settings.ranks));
  HF_RETURN_IF_ERROR(ReadInteger("HEADFIRST_ATTEMPT", settings.attempt));
  HF_RETURN_IF_ERROR(ReadInteger(kCheckPassVariable, settings.check_pass));
  if (settings.rank < 0 || settings.rank >= settings.ranks)
    return BadVariable("HEADFIRST_RANK", "it counts from 0, and is less than HEADFIRST_RANKS");
  settings.leads_host = settings.rank == 0;
  if (uint64_t steps = 0; absl::SimpleAtoi(Variable(kCheckStepsVariable), &steps))
    settings.check_steps = steps;

  if (const std::string text = Variable(kCheckpointEveryVariable); !text.empty()) {
    double seconds = 0;
    if (!absl::SimpleAtod(text, &seconds) || !(seconds >= 0))
      return BadVariable(kCheckpointEveryVariable, "give seconds, such as 0, 0.5 or 300");
    settings.disk_period = absl::Seconds(seconds);
  }
  if (const std::string text = Variable(kAcceptChangesVariable);
      !text.empty() && !absl::SimpleAtob(text, &settings.accept_changes))
    return BadVariable(kAcceptChangesVariable, "give 1 or 0");
  if (const std::string folder = Variable(kCheckpointVariable);
      !folder.empty() && settings.check_pass == 0) {
    std::error_code ignored;
    settings.folder = std::filesystem::absolute(folder, ignored);
  }
  return settings;
}

}  // namespace headfirst::simulation
