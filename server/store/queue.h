// A queue and its messages, as the store keeps them.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include <absl/container/btree_set.h>

#include "server/store/ledger/format.h"

namespace headfirst::server {

struct QueuedMessage {
  struct Part {
    uint32_t slot = 0;
    uint64_t length = 0;
    bool readonly = false;
  };

  uint64_t id = 0;
  uint32_t queue = 0;  // Its slot.
  uint64_t sender_id = 0;
  uint64_t charged_bytes = 0;  // To the sender's quota.
  std::string metadata;
  std::vector<Part> parts;
  // As in the ledger's record.
  uint64_t receiver_id = 0;
  uint64_t ticket = 0;
  uint32_t deliveries = 0;
  bool job = false;
  ledger::CellId cell = 0;
};

struct Queue {
  uint32_t maxsize = 0;  // 0 is none.
  // Ids rise as messages are put, so one that comes back goes ahead of all that were put later.
  absl::btree_set<uint64_t> waiting;
  uint64_t messages = 0;  // With those that are out.
  uint64_t jobs = 0;

  bool full() const { return maxsize != 0 && waiting.size() >= maxsize; }
};

}  // namespace headfirst::server
