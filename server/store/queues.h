// The queues and their messages. Each message is one record in the ledger, so putting, getting and
// finishing it each take one step.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include <absl/container/btree_set.h>
#include <absl/container/node_hash_map.h>

#include "server/store/ledger/ledger.h"
#include "server/store/owner.h"

namespace headfirst::server {

class Store;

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

// A part of the Store, which has the queues' names and blocks. A queue is known by its block's
// slot.
class Queues {
 public:
  Queues(Store& store, ledger::Ledger& ledger) : store_(store), ledger_(ledger) {}

  const Queue& at(uint32_t slot) const { return queues_.at(slot); }
  const QueuedMessage* Find(uint64_t id) const;
  // Of all queues together.
  size_t messages() const { return messages_.size(); }
  size_t metadata_bytes() const { return metadata_bytes_; }

  void SetMaxsize(uint32_t queue, uint32_t maxsize);
  absl::StatusOr<uint64_t> Put(uint32_t queue, Owner& sender, std::string metadata,
                               std::vector<QueuedMessage::Part> parts);
  // Gives the receiver the oldest message, and a reference to each of its blocks. REQUIRES: one
  // waits.
  absl::StatusOr<const QueuedMessage*> Deliver(uint32_t queue, Owner& receiver, uint64_t ticket,
                                               bool job);
  // A delivery that is `undone` is not counted.
  void Requeue(uint64_t id, bool undone = false);
  // Call Store::ReleaseUnheld afterwards.
  void Finish(uint64_t id);

  // The names of the queues that have gained or lost a waiting message since the last call.
  bool changed() const { return !changed_.empty(); }
  std::vector<std::string> TakeChanged() { return std::exchange(changed_, {}); }

  // The rest is for the Store.
  void Add(uint32_t slot, uint32_t maxsize) { queues_[slot].maxsize = maxsize; }
  void Remove(uint32_t slot) { queues_.erase(slot); }
  void EndDeliveries(Owner& receiver);
  absl::Status Restore(const ledger::Contents& contents);
  void CopyTo(ledger::Ledger& draft, ledger::Moves& moves);

 private:
  void Link(QueuedMessage message);
  std::string Pack(const QueuedMessage& message) const;
  ledger::MessageRecord RecordOf(const QueuedMessage& message) const;

  Store& store_;
  ledger::Ledger& ledger_;
  absl::node_hash_map<uint32_t, Queue> queues_;
  absl::node_hash_map<uint64_t, QueuedMessage> messages_;
  size_t metadata_bytes_ = 0;
  std::vector<std::string> changed_;
};

}  // namespace headfirst::server
