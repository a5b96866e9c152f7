#include "client/process/launcher.h"

#include <fcntl.h>

#include <cstdint>
#include <cstdlib>
#include <optional>

#include <absl/strings/numbers.h>
#include <absl/strings/str_cat.h>

#include "client/process/cancellation.h"
#include "core/support/directory.h"
#include "core/support/handles.h"
#include "core/support/leftovers.h"
#include "headfirst/limits.h"

namespace headfirst::internal {
namespace {

std::optional<uint32_t> NumberIn(const char* variable) {
  const char* text = std::getenv(variable);
  uint32_t number = 0;
  if (text == nullptr || !absl::SimpleAtoi(text, &number)) return std::nullopt;
  return number;
}

}  // namespace

std::string LabelWithRank(const std::string& program) {
  std::optional<uint32_t> rank = NumberIn("HEADFIRST_RANK");
  // A job's only rank may be mpirun, whose processes all inherit our variables.
  for (const char* variable : {"PMIX_RANK", "PMI_RANK"}) {
    if (NumberIn("HEADFIRST_RANKS") <= 1 && NumberIn(variable)) rank = NumberIn(variable);
  }
  if (!rank) return program;
  const std::string label = absl::StrCat(program, " rank ", *rank);
  return label.size() <= kMaxLabelBytes ? label : program;
}

void RecordPeerFailure() {
  const char* directory = std::getenv("HEADFIRST_DIR");
  const std::optional<uint32_t> rank = NumberIn("HEADFIRST_RANK");
  if (directory == nullptr || !rank) return;
  const NoCancellation no_cancellation;
  const UniqueFd file(
      open(EntryPath(directory, kPeerFailuresEntry).c_str(), O_WRONLY | O_NOFOLLOW | O_CLOEXEC));
  // If this fails, the launcher goes by the order in which the ranks end.
  [[maybe_unused]] const ssize_t written = pwrite(file.get(), "\1", 1, *rank);
}

bool IsSupervised(const std::string& directory) {
  const NoCancellation no_cancellation;
  return std::getenv("HEADFIRST_RANK") != nullptr && IsMarkLocked(directory);
}

}  // namespace headfirst::internal
