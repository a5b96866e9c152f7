// Checkpoints in the region. Each of three slots has a kept block for every rank.
//
// Two slots take turns. The third serves when a checkpoint cannot be put off, although the writer
// is still reading the older of the two.
#pragma once

#include <array>

#include "client/simulation/part.h"
#include "core/support/simulation_state.h"

namespace headfirst::simulation {

inline constexpr uint32_t kSpareSlot = 2;

// The first that has neither the newest checkpoint nor the one that the writer reads.
uint32_t FreeSlot(const State& state);

// A part, and what keeps its bytes.
struct LoadedPart {
  Part part;
  std::vector<std::shared_ptr<const void>> keepers;
};

// One rank's blocks.
class MemoryCopies {
 public:
  MemoryCopies(Client client, int rank) : client_(std::move(client)), rank_(rank) {}

  // RESOURCE_EXHAUSTED if there is no room.
  absl::Status Save(uint32_t slot, const Part& part);
  // DATA_LOSS if the block is gone, or is not of that checkpoint.
  absl::StatusOr<LoadedPart> Load(Commit commit) const;
  void Remove(uint32_t slot);

 private:
  std::string NameOf(uint32_t slot) const;
  absl::Status MakeRoom(uint32_t slot, uint64_t bytes);

  const Client client_;
  const int rank_;
  std::array<Block, kSpareSlot + 1> blocks_;
};

}  // namespace headfirst::simulation
