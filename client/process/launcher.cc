#include "client/process/launcher.h"

#include <fcntl.h>

#include <cstdint>
#include <cstdlib>
#include <optional>

#include <absl/strings/numbers.h>
#include <absl/strings/str_cat.h>

#include "client/process/cancellation.h"
#include "core/support/directory.h"
#include "core/support/kernel.h"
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

UniqueFd OpenPeerFailures() {
  const char* directory = std::getenv("HEADFIRST_DIR");
  if (directory == nullptr) return UniqueFd();
  return UniqueFd(
      open(EntryPath(directory, kPeerFailuresEntry).c_str(), O_WRONLY | O_NOFOLLOW | O_CLOEXEC));
}

// If a write fails, the launcher goes by the order in which the ranks end.
void RecordPeerEnd(bool failed) {
  const std::optional<uint32_t> rank = NumberIn("HEADFIRST_RANK");
  if (!rank) return;
  const NoCancellation no_cancellation;
  const UniqueFd file = OpenPeerFailures();
  const int64_t now = absl::ToUnixNanos(SteadyNow());
  [[maybe_unused]] const bool written =
      pwrite(file.get(), &now, sizeof now, kHeardAtOffset + *rank * off_t{sizeof now}) > 0 &&
      (!failed || pwrite(file.get(), "\1", 1, *rank) > 0);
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

void RecordPeerFailure() { RecordPeerEnd(/*failed=*/true); }
void RecordPeerClose() { RecordPeerEnd(/*failed=*/false); }

void EndlessWaitMark::Update() {
  if (!due_) due_ = SteadyNow() + absl::Seconds(1);
  if (SteadyNow() < *due_) return;
  due_ = absl::InfiniteFuture();
  const std::optional<uint32_t> rank = NumberIn("HEADFIRST_RANK");
  if (!rank || kernel::ThreadId() != getpid()) return;
  const NoCancellation no_cancellation;
  locked_ = OpenPeerFailures();
  struct flock lock = {.l_type = F_WRLCK, .l_whence = SEEK_SET, .l_start = *rank, .l_len = 1};
  fcntl(locked_.get(), F_SETLK, &lock);
}

bool IsSupervised(const std::string& directory) {
  const NoCancellation no_cancellation;
  return std::getenv("HEADFIRST_RANK") != nullptr && IsMarkLocked(directory);
}

}  // namespace headfirst::internal
