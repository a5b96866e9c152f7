// What each process put, got and acknowledged, and the model that this is checked against.
#pragma once

#include <array>
#include <atomic>
#include <cstdint>

#include "headfirst/client.h"

namespace headfirst::fault {

// A process notes each step before and after it, since it may be killed in between.
class History {
 public:
  // Puts a message with a block, or gets one and finishes it, or leaves it unfinished.
  void Put(const Client& client, const Queue& queue, uint64_t& previous);
  void Get(const Queue& queue, uint64_t choice);

  // Takes what is left. Returns how many were lost, beyond those that a death excuses.
  // REQUIRES: every other process has ended.
  uint64_t Finish(const Queue& queue);

  uint64_t messages() const { return messages_; }

 private:
  struct Entry {
    std::atomic<uint64_t> previous;  // The message that its sender put before, or 0.
    std::atomic<uint64_t> id;        // The daemon's, as a receiver saw it.
    std::atomic<uint32_t> deliveries;
    std::atomic<bool> put;
    std::atomic<uint32_t> finishing;  // Those who have set out to finish it.
    std::atomic<bool> finished;
  };

  // Throws if the model forbids this delivery.
  Entry& Receive(const QueueMessage& message);
  static void MarkFinished(Entry& entry);

  std::atomic<uint64_t> messages_;
  // Plain gets that have not returned. Each may have taken a message to its grave.
  std::atomic<uint64_t> open_gets_;
  std::array<Entry, size_t{1} << 22> entries_;  // By the number in the message. 0 is unused.
};

}  // namespace headfirst::fault
