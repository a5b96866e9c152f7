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

 private:
  absl::Status End(bool requeue);

  uint64_t id_ = 0;
  QueueMessage message_;
  std::shared_ptr<internal::Session> session_;  // Null once it has ended.
  uint64_t ticket_ = 0;
};

// Get one from a Client. Thread-safe, and copies are the same handle. A call that is cut off by the
// daemon's death takes effect once. Each fails with DEADLINE_EXCEEDED after `timeout`.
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

 private:
  std::shared_ptr<internal::Membership> member_;
};

}  // namespace headfirst
