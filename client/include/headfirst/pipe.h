// A pipe between two processes: the fast way to send messages. Get its ends from a Client.
//
// Sending and receiving make no call, so they go on while the daemon restarts. A message may be
// larger than the ring, and arrives whole or not at all. A call that times out or is interrupted
// has had no effect. A pipe whose block has been overwritten fails with DATA_LOSS.
#pragma once

#include <memory>
#include <span>
#include <string>
#include <vector>

#include <absl/status/statusor.h>
#include <absl/strings/string_view.h>
#include <absl/time/time.h>

namespace headfirst {

namespace internal {
class PipeEnd;
}

// One end. Copies are the same handle, which is closed when the last goes. One thread at a time may
// send, and one receive. An end belongs to the first process that uses it, so a forked child can
// use only one that its parent has not.
class Pipe {
 public:
  Pipe() = default;
  explicit Pipe(std::shared_ptr<internal::PipeEnd> end) : end_(std::move(end)) {}

  // Waits while the ring is full. Ends that all send before they receive do not deadlock: each then
  // keeps what arrives in private memory. ABORTED if the other end has gone, and after a death
  // PeerDied() says who died.
  absl::Status Send(absl::string_view message,
                    absl::Duration timeout = absl::InfiniteDuration()) const;

  // When the other end has gone, these first give what was sent, and then fail with OUT_OF_RANGE.
  // After a death PeerDied() says who died.
  absl::StatusOr<std::string> Receive(absl::Duration timeout = absl::InfiniteDuration()) const;
  // Gives the message's length. One that does not fit stays, and the call is INVALID_ARGUMENT.
  absl::StatusOr<size_t> ReceiveInto(std::span<std::byte> buffer,
                                     absl::Duration timeout = absl::InfiniteDuration()) const;
  // Waits for the next message and gives its length, but leaves it there.
  absl::StatusOr<size_t> Peek(absl::Duration timeout = absl::InfiniteDuration()) const;

  // Whether a message has come, or the other end has gone, within `timeout`.
  absl::StatusOr<bool> Poll(absl::Duration timeout = absl::ZeroDuration()) const;
  // The places in `ends` of those for which Poll is true, as soon as there is one. None after
  // `timeout`.
  static absl::StatusOr<std::vector<size_t>> Wait(
      std::span<const Pipe> ends, absl::Duration timeout = absl::InfiniteDuration());

  // Closes it for every copy, and ends their waits. Any thread may call it.
  void Close() const;

  // For the library itself.
  const std::shared_ptr<internal::PipeEnd>& end() const { return end_; }

 private:
  std::shared_ptr<internal::PipeEnd> end_;
};

}  // namespace headfirst
