// What each process put, got and acknowledged, and the model that this is checked against.
#pragma once

#include <array>
#include <atomic>
#include <cstdint>
#include <string>

#include <absl/functional/function_ref.h>

#include "headfirst/client.h"

namespace headfirst::fault {

// A process notes each step before and after it, since it may be killed in between.
class History {
 public:
  // Chooses a call's timeout, and makes it.
  using Attempt = absl::FunctionRef<absl::Status(absl::FunctionRef<absl::Status(absl::Duration)>)>;

  // Puts a message with a block. `last` is the number of the sender's last one, or 0.
  void Put(const Client& client, const Queue& queue, uint64_t& last, Attempt attempt);
  // Gets a message and finishes it, or leaves it unfinished.
  void Get(const Queue& queue, Attempt attempt, uint64_t choice, bool may_be_killed);

  // Takes what is left. Returns how many were lost before anyone set out to finish them.
  // REQUIRES: every other process has ended.
  uint64_t Finish(const Queue& queue);

  uint64_t messages() const { return messages_; }

 private:
  struct Entry {
    std::atomic<uint64_t> previous;  // The message that its sender put before, or 0.
    std::atomic<uint64_t> id;        // The daemon's, as a receiver saw it.
    std::atomic<uint32_t> deliveries;
    std::atomic<bool> put;
    std::atomic<bool> timed_out;
    std::atomic<uint32_t> finishing;  // Those who have set out to finish it.
    std::atomic<bool> finished;
  };

  Entry& EntryOf(const QueueMessage& message) { return entries_.at(std::stoull(message.metadata)); }
  // Throws if the model forbids this delivery.
  Entry& Receive(const QueueMessage& message);
  static void MarkFinished(Entry& entry);

  std::atomic<uint64_t> messages_;
  std::array<Entry, size_t{1} << 22> entries_;  // By the number in the message. 0 is unused.
};

}  // namespace headfirst::fault
