#include "tests/fault/history.h"

#include <absl/strings/str_cat.h>

#include "tests/fault/worker.h"

namespace headfirst::fault {

using absl::StrCat;

void History::Put(const Client& client, const Queue& queue, uint64_t& previous) {
  const uint64_t number = ++messages_;
  Entry& entry = entries_.at(number);
  entry.previous = previous;
  const Block block = client.Allocate(8 + number % 200).value();
  FillBytes(block);
  const absl::Status put = queue.Put(StrCat(number), std::array{&block}, absl::Milliseconds(1));
  if (absl::IsDeadlineExceeded(put)) return;  // The queue is full.
  Require(put.ok(), put.ToString());
  entry.put = true;
  previous = number;
}

History::Entry& History::Receive(const QueueMessage& message) {
  Entry& entry = entries_.at(std::stoull(message.metadata));
  const std::string it = "message " + message.metadata;
  CheckBytes(message.blocks.at(0));
  Require(!entry.finished, it + " came again after it was finished");
  const uint64_t id = entry.id.exchange(message.id);
  Require(id == 0 || id == message.id, it + " was put twice");
  Require(entry.deliveries.exchange(message.deliveries) < message.deliveries,
          it + " is with two receivers");
  return entry;
}

void History::MarkFinished(Entry& entry) {
  Require(!entry.finished.exchange(true), "a message was finished twice");
}

void History::Get(const Queue& queue, uint64_t choice) {
  const absl::Duration timeout = absl::Milliseconds(choice % 2);
  if (choice % 8 < 2) {
    ++open_gets_;
    const absl::StatusOr<QueueMessage> message = queue.Get(timeout);
    if (!absl::IsDeadlineExceeded(message.status())) MarkFinished(Receive(message.value()));
    --open_gets_;
    return;
  }
  absl::StatusOr<Job> job = queue.GetJob(timeout);
  if (absl::IsDeadlineExceeded(job.status())) return;
  Entry& entry = Receive(job.value().message());
  if (choice % 8 == 2) return;
  ++entry.finishing;
  Require(job->Ack().ok(), "a job was lost before it was acknowledged");
  MarkFinished(entry);
}

uint64_t History::Finish(const Queue& queue) {
  uint64_t last_id = 0;
  for (absl::StatusOr<QueueMessage> left; (left = queue.Get(absl::ZeroDuration())).ok();) {
    Require(std::exchange(last_id, left->id) < left->id, "messages came out of order");
    MarkFinished(Receive(*left));
  }
  uint64_t missing = 0;
  for (uint64_t number = 1; number <= messages_; ++number) {
    const Entry& entry = entries_[number];
    missing += entry.put && !entry.finished && entry.finishing == 0;
    Require(entry.id == 0 || entry.id > entries_[entry.previous].id,
            "a sender's messages changed places");
  }
  return missing - std::min<uint64_t>(missing, open_gets_);
}

}  // namespace headfirst::fault
