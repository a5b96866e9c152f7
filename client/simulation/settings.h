// What `headfirst run` tells a simulation, through the environment.
#pragma once

#include <optional>
#include <string>

#include <absl/status/statusor.h>
#include <absl/time/time.h>

namespace headfirst::simulation {

// A user may set these three in place of the launcher's options.
inline constexpr const char* kCheckpointVariable = "HEADFIRST_CHECKPOINT";
inline constexpr const char* kCheckpointEveryVariable = "HEADFIRST_CHECKPOINT_EVERY";
inline constexpr const char* kAcceptChangesVariable = "HEADFIRST_ACCEPT_CHANGES";
// Only the launcher sets these: the folder that it has locked and writes to, and for
// --check-restart the number of the pass and the step at which that ends.
inline constexpr const char* kLockedCheckpointVariable = "HEADFIRST_LOCKED_CHECKPOINT";
inline constexpr const char* kCheckPassVariable = "HEADFIRST_CHECK_PASS";
inline constexpr const char* kCheckStepsVariable = "HEADFIRST_CHECK_STEPS";

// In the folder. A simulation on MPI creates it, and the launcher removes it between attempts. So
// two on different hosts cannot take each other's checkpoints for their own.
inline constexpr const char* kClaimFile = "/claim";

struct Settings {
  static absl::StatusOr<Settings> FromEnvironment();

  bool has_launcher = false;
  int rank = 0;
  int ranks = 1;
  uint32_t attempt = 0;  // 0 without a launcher.
  std::string folder;    // Absolute, or empty for no checkpoints on disk.
  absl::Duration disk_period = absl::Seconds(300);
  // When the job's time limit is so near that a checkpoint should go to disk.
  absl::Time save_by = absl::InfiniteFuture();
  bool accept_changes = false;
  int check_pass = 0;
  std::optional<uint64_t> check_steps;

  // Where MPI has put the ranks.
  bool leads_host = true;  // Whether this is the first rank on its host, which keeps the State.
  bool spans_hosts = false;
  // Whether each rank writes its own part to the folder, since no writer can read all the copies.
  bool ranks_write = false;
};

}  // namespace headfirst::simulation
