// One client of the fault test, and what the clients and their supervisor all know.
#pragma once

#include <array>
#include <atomic>
#include <cstdint>
#include <string>

#include "headfirst/client.h"
#include "tests/fault/history.h"
#include "tests/fault/impatience.h"
#include "tests/fault/meeting.h"
#include "tests/fault/piping.h"

namespace headfirst::fault {

inline constexpr size_t kWorkers = 8;
inline constexpr uint32_t kQueueSize = 32;

// In memory that outlives each of them, and that the daemon never sees.
struct Witness {
  enum Fact : uint8_t {
    kAllocated = 1,
    kInTransit = 2,  // Set before a transfer, so that its recipient can tell it from a leak.
    kKept = 4,       // Set after the daemon has promised to keep it.
    kWanted = 8,     // Set before anyone tries to take it.
  };

  // The one of the daemon's directory, which is all zeros at first.
  static Witness& Of(const std::string& dir);

  // Returns whether it was known before.
  bool Note(uint64_t id, Fact fact) { return (facts.at(id).fetch_or(fact) & fact) != 0; }
  bool Knows(uint64_t id, Fact fact) const { return (facts.at(id) & fact) != 0; }

  std::atomic<bool> finishing;
  std::atomic<bool> a_child_saw_damage;
  std::atomic<bool> clients_may_be_killed;
  std::atomic<bool> a_client_was_killed;
  std::atomic<uint64_t> lock_holder;  // An owner's id, or 0.
  std::atomic<uint64_t> steps;
  std::atomic<uint64_t> highest_id;
  GivenUp given_up;
  History history;
  PipeHistory pipes;
  MeetingHistory meeting;
  std::array<std::atomic<uint8_t>, size_t{1} << 28> facts;  // By block id.
};

// Each throws if a promise is broken.
void Require(bool promise, const std::string& otherwise);
void FillBytes(const Block& block);
void CheckBytes(const Block& block);
// Allocates, fills, checks, hands over, frees and waits, until the witness says to finish or it
// loses patience. Now and then it forks, closes its descriptors, or execs `fault work DIR SEED` and
// so starts again.
void Work(const std::string& dir, uint64_t seed);

}  // namespace headfirst::fault
