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
  bool tentative = false;
  ledger::CellId cell = 0;
};

// For each, 0 is none.
struct QueueLimits {
  uint32_t maxsize = 0;
  uint32_t max_deliveries = 0;
};

struct Queue : QueueLimits {
  // Ids rise as messages are put, so one that comes back goes ahead of all that were put later.
  absl::btree_set<uint64_t> waiting;
  uint64_t jobs = 0;
  uint64_t returnable = 0;  // Jobs and tentative deliveries.
  // These three include the messages that are out.
  uint64_t messages = 0;
  uint64_t metadata_bytes = 0;
  uint64_t block_bytes = 0;

  bool full() const { return maxsize != 0 && waiting.size() >= maxsize; }
  bool done() const { return waiting.empty() && returnable == 0; }
};

// A part of the Store, which has the queues' names and blocks. A queue is known by its block's
// slot.
class Queues {
 public:
  Queues(Store& store, ledger::Ledger& ledger) : store_(store), ledger_(ledger) {}

  const Queue& at(uint32_t slot) const { return queues_.at(slot); }
  const QueuedMessage* Find(uint64_t id) const;
  // What the receiver's call with this ticket got, if it still has it.
  const QueuedMessage* FindDelivery(const Owner& receiver, uint64_t ticket) const;
  // Of all queues together.
  size_t messages() const { return messages_.size(); }
  size_t metadata_bytes() const { return metadata_bytes_; }

  // Sets those that are not 0. REQUIRES, for `max_deliveries`: the queue for failed jobs exists.
  void SetLimits(uint32_t queue, QueueLimits limits);
  absl::StatusOr<uint64_t> Put(uint32_t queue, Owner& sender, std::string metadata,
                               std::vector<QueuedMessage::Part> parts);
  // Gives the receiver the oldest message, and a reference to each of its blocks. REQUIRES: one
  // waits.
  absl::StatusOr<const QueuedMessage*> Deliver(uint32_t queue, Owner& receiver, uint64_t ticket,
                                               bool job, bool tentative);
  // Makes a tentative delivery final.
  void MarkTaken(uint64_t id);
  // Puts it back at the front or, after its last delivery, among the failed jobs. The delivery to
  // a preempted receiver does not count.
  void Requeue(uint64_t id);
  // Puts it back as if it had not been delivered.
  void Return(uint64_t id);
  // Call Store::FreeUnheld afterwards.
  void Finish(uint64_t id);

  // The names of the queues that have gained a message or a vacancy, or become done, since the last
  // call.
  bool changed() const { return !changed_.empty(); }
  std::vector<std::string> TakeChanged() { return std::exchange(changed_, {}); }

  // The rest is for the Store.
  void Add(uint32_t slot, QueueLimits limits) { queues_[slot] = {limits}; }
  void Remove(uint32_t slot);
  // Whether it has messages, or is there for another's failed jobs.
  bool IsNeeded(uint32_t slot) const;
  void EndDeliveries(Owner& receiver);
  absl::Status Restore(const ledger::Contents& contents);
  void CopyTo(ledger::Ledger& draft, ledger::Moves& moves);

 private:
  std::optional<uint32_t> FindQueue(const std::string& name) const;
  std::optional<uint32_t> FailedQueueOf(uint32_t slot) const;
  void NoteChange(uint32_t slot);
  void Link(QueuedMessage message);
  // Each enters a message in the counts and lists of its queue and receiver, or takes it out. Its
  // queue and its delivery may change only while it is out.
  void Enter(const QueuedMessage& message);
  void Withdraw(const QueuedMessage& message);
  void PutBack(QueuedMessage& message, uint32_t slot, uint32_t deliveries);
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
