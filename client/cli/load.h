// `headfirst load`: real client processes that allocate, fill, check and free.
#pragma once

#include <atomic>

#include "client/cli/histogram.h"
#include "client/cli/output.h"

namespace headfirst::cli {

struct LoadOptions {
  int clients = 1;
  double seconds = 5;
  std::string workload = "steady";  // Or mixed, or fill.
  std::string way = "call";         // Or batch, or arena.
  uint64_t live = 0;                // Blocks for each client. 0 is a share of the region.
  uint64_t max_size = 1024;
  uint64_t batch = 1024;
  int poll_microseconds = -1;  // The library's default if negative.
  bool no_lanes = false;
  double wait_for_daemon_seconds = 0;
  uint64_t seed = 1;
  bool sabotage = false;
};

Outcome Load(const CommonOptions& common, const LoadOptions& options);

// What one client has done, in memory that it shares with the command.
struct Tally {
  std::atomic<bool> ready;
  uint64_t allocations;
  uint64_t frees;
  uint64_t refusals;
  std::atomic<bool> harmed;  // One of the next two is not 0, which ends the run.
  uint64_t damaged_blocks;   // Their bytes changed.
  uint64_t lost_blocks;      // The daemon no longer had them.
  uint64_t leaked_blocks;    // The daemon still had them at the end.
  Histogram nanoseconds;
};

enum class Phase { kConnecting, kRunning, kDone };

// One client's part, in load_client.cc. It works while `phase` is kRunning.
absl::Status RunLoadClient(const std::string& dir, const LoadOptions& options,
                           const std::atomic<Phase>& phase, Tally& tally);

}  // namespace headfirst::cli
