// The fault test's barrier. Three processes of their own meet at it round after round, while the
// supervisor kills or dismisses one at a time. That one is replaced only when the other two have
// been told, so a loss that goes untold shows as a hang.
#pragma once

#include <array>
#include <atomic>
#include <optional>
#include <random>
#include <string>
#include <vector>

#include "tests/support/process.h"

namespace headfirst::fault {

inline constexpr uint32_t kParties = 3;

struct MeetingHistory {
  // A replacement takes over the place of the party that went, with its count of rounds.
  struct Place {
    std::atomic<uint64_t> owner_id;  // 0 until its party has opened the barrier.
    std::atomic<uint64_t> entered;   // Rounds, noted before each wait.
    std::atomic<uint64_t> passed;    // Rounds, noted after each wait.
    std::atomic<uint64_t> told_of;   // The owner whose loss its party was last told of.
    std::atomic<bool> dismissed;
  };

  std::array<Place, kParties> places;
  std::atomic<uint64_t> lost_owner;
  std::atomic<bool> finishing;
  std::array<std::atomic<uint8_t>, size_t{1} << 26> indices;  // By round, a bit for each given out.
};

// The supervisor's part. Its methods throw if a promise is broken.
class Meeting {
 public:
  // Returns when the first round has been passed.
  Meeting(std::string dir, MeetingHistory& history, uint64_t seed);

  // Does nothing while the last party that went has not been replaced. The daemon may be down.
  void KillParty();
  // Waits until the others have been told of a party that was killed, and starts a replacement.
  // Now and then it first has a party close the barrier instead. REQUIRES: the daemon runs.
  void ReplaceParty();
  // Ends the parties, and returns how many rounds they passed. REQUIRES: the daemon runs.
  uint64_t Finish();

 private:
  testing::Process Start(size_t place);
  bool AllHaveOpened() const;
  void ChooseParty();
  void AwaitRound();
  // `hang` is the error if the condition never holds.
  void Await(const std::function<bool()>& condition, const std::string& hang);

  const std::string dir_;
  MeetingHistory& history_;
  std::mt19937_64 random_;
  std::vector<testing::Process> parties_;  // By place.
  std::optional<size_t> vacant_;           // The place of the party that went.
};

}  // namespace headfirst::fault
