// The fault test's pipes. Clients pair up in the order in which they ask, and send each other
// numbered messages.
#pragma once

#include <array>
#include <atomic>
#include <optional>

#include "headfirst/client.h"
#include "tests/fault/impatience.h"

namespace headfirst::fault {

// Turns 2n and 2n + 1 share pipe n.
struct PipeHistory {
  std::atomic<uint64_t> turns;
  std::atomic<uint64_t> received;
  std::array<std::atomic<uint32_t>, size_t{1} << 22> sent;  // By turn, noted after each send.
};

// One client's part. Its methods throw if a promise is broken.
class Piping {
 public:
  explicit Piping(PipeHistory& history) : history_(history) {}

  // Takes a turn, sends, receives or closes its end.
  void Step(const Client& client, Impatience& impatience, uint64_t choice);
  bool has_end() const { return end_.has_value(); }

  // Reads the pipes that still wait for a second owner. REQUIRES: every other process has ended.
  void Finish(const Client& client);

 private:
  void Open(const Client& client, uint64_t turn);
  // Its end goes when the other has.
  absl::Status Receive(absl::Duration timeout);

  PipeHistory& history_;
  std::optional<Pipe> end_;
  uint64_t turn_ = 0;
  uint32_t received_ = 0;
};

}  // namespace headfirst::fault
