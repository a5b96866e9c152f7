// A queue of messages that outlive their senders, and of jobs that outlive their workers.
#pragma once

#include <memory>
#include <span>
#include <string>
#include <vector>

#include <absl/status/statusor.h>
#include <absl/strings/string_view.h>
#include <absl/time/time.h>

#include "headfirst/block.h"

namespace headfirst {

namespace internal {
class Membership;
}

// For each, 0 accepts what the queue has, which at first is no limit.
struct QueueOptions {
  uint32_t maxsize = 0;  // A Put waits while this many messages do.
  // A job that has been delivered this often and comes back moves to the queue's Failed().
  uint32_t max_deliveries = 0;
};

struct QueueCounts {
  uint64_t messages = 0;  // That wait.
  uint64_t jobs = 0;      // That are out.
  uint32_t maxsize = 0;
  uint32_t max_deliveries = 0;
};

struct QueueMessage {
  uint64_t id = 0;  // Ids rise in the order of putting.
  std::string metadata;
  std::vector<Block> blocks;  // Readers' handles.
  uint32_t deliveries = 0;    // 1 the first time, and one more each time that it has come back.
};

// A message that goes back to the front of its queue unless it is acknowledged, whether this handle
// goes or the process dies. Move-only, and for one thread at a time.
class Job {
 public:
  Job() = default;
  Job(QueueMessage message, std::shared_ptr<internal::Session> session, uint64_t ticket)
      : id_(message.id),
        message_(std::move(message)),
        session_(std::move(session)),
        ticket_(ticket) {}
  Job(Job&& other) noexcept = default;
  Job& operator=(Job&& other) noexcept;
  ~Job();

  QueueMessage& message() { return message_; }

  // Each ends the job and waits for the daemon. The message's blocks stay usable.
  absl::Status Ack() { return End(/*requeue=*/false); }
  absl::Status Requeue() { return End(/*requeue=*/true); }

  // For what Queue::Receive gives. Call MarkTaken as the last step before the program has the
  // message. Until then it returns to the front, uncounted, by PutBack or however the job ends.
  void MarkTaken();
  void PutBack();

 private:
  friend class Queue;
  enum class State { kTaken, kReceivedAsJob, kReceivedForGood };

  absl::Status End(bool requeue);

  uint64_t id_ = 0;
  QueueMessage message_;
  std::shared_ptr<internal::Session> session_;  // Null once it has ended.
  uint64_t ticket_ = 0;
  State state_ = State::kTaken;
};

// Get one from a Client. Thread-safe, and copies are the same handle. A call that is cut off by the
// daemon's death takes effect once. Each fails with DEADLINE_EXCEEDED after `timeout`, plus at most
// a second for the daemon's answer, and has then had no effect. A Put whose outcome cannot be known
// fails with UNAVAILABLE.
class Queue {
 public:
  Queue() = default;
  explicit Queue(std::shared_ptr<internal::Membership> member) : member_(std::move(member)) {}

  // Waits while the queue is full. The metadata has at most 8,192 bytes. The blocks are at most 64
  // different ones of this region. They go by reference, and the caller keeps its handles. One from
  // a read-only handle arrives read-only.
  absl::Status Put(absl::string_view metadata, std::span<const Block* const> blocks = {},
                   absl::Duration timeout = absl::InfiniteDuration()) const;

  // Takes the oldest message for good.
  absl::StatusOr<QueueMessage> Get(absl::Duration timeout = absl::InfiniteDuration()) const;
  absl::StatusOr<Job> GetJob(absl::Duration timeout = absl::InfiniteDuration()) const;
  // The first half of GetJob or, without `job`, of Get: for a caller with more to do, such as
  // decoding, before its program has the message. Job::MarkTaken is the second.
  absl::StatusOr<Job> Receive(absl::Duration timeout, bool job = true) const;

  // A block for a message to this queue. It leaves room in the region for other queues' messages.
  // It waits for room only if `timeout` is above 0 and finite, and otherwise is RESOURCE_EXHAUSTED.
  absl::StatusOr<Block> Allocate(uint64_t size, absl::Duration timeout = absl::InfiniteDuration(),
                                 uint64_t alignment = 8) const;

  // Returns when no message waits and no job is open.
  absl::Status Join(absl::Duration timeout = absl::InfiniteDuration()) const;
  absl::StatusOr<QueueCounts> GetCounts() const;
  // The ordinary queue "<name>.failed".
  absl::StatusOr<Queue> Failed() const;

 private:
  std::shared_ptr<internal::Membership> member_;
};

}  // namespace headfirst
