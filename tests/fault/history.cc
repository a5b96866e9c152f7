#include "tests/fault/history.h"

#include <absl/strings/str_cat.h>

#include "tests/fault/worker.h"

namespace headfirst::fault {

using absl::StrCat;

void History::Put(const Client& client, const Queue& queue, uint64_t& last, Attempt attempt) {
  const uint64_t number = ++messages_;
  Entry& entry = entries_.at(number);
  entry.previous = last;
  const Block block = client.Allocate(8 + number % 200).value();
  FillBytes(block);
  const absl::Status put = attempt([&](absl::Duration timeout) {
    return queue.Put(StrCat(number), std::array{&block}, timeout);
  });
  entry.timed_out = absl::IsDeadlineExceeded(put);
  if (absl::IsUnavailable(put) || GaveUp(put)) return;  // After UNAVAILABLE it may yet arrive.
  entry.put = true;
  last = number;
}

History::Entry& History::Receive(const QueueMessage& message) {
  Entry& entry = EntryOf(message);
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

void History::Get(const Queue& queue, Attempt attempt, uint64_t choice, bool may_be_killed) {
  // A kill just after a plain get would look like a loss. So a process that may be killed makes the
  // call in its two halves, and says in between which message it is about to take.
  if (choice % 8 < 3 && !may_be_killed) {
    absl::StatusOr<QueueMessage> message;
    const auto get = [&](absl::Duration timeout) {
      return (message = queue.Get(timeout)).status();
    };
    if (!GaveUp(attempt(get))) MarkFinished(Receive(message.value()));
    return;
  }
  if (choice % 8 < 4) {
    absl::StatusOr<Job> received;
    const auto receive = [&](absl::Duration timeout) {
      return (received = queue.Receive(timeout, /*job=*/false)).status();
    };
    if (GaveUp(attempt(receive)) || choice % 16 == 3) return;  // Untaken, it must come back.
    ++EntryOf(received.value().message()).finishing;
    received->MarkTaken();
    return MarkFinished(Receive(received->message()));
  }
  absl::StatusOr<Job> job;
  const auto get = [&](absl::Duration timeout) { return (job = queue.GetJob(timeout)).status(); };
  if (GaveUp(attempt(get))) return;
  Entry& entry = Receive(job.value().message());
  if (choice % 8 == 4) return;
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
    Require(entry.id == 0 || !entry.timed_out, "a put that timed out was delivered");
    Require(entry.id == 0 || entry.id > entries_[entry.previous].id,
            "a sender's messages changed places");
  }
  return missing;
}

}  // namespace headfirst::fault
