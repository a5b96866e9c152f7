// An attached owner's calls, each of which takes effect once although connections break, answers
// come late and the daemon restarts. docs/reliability.md explains how.
#pragma once

#include <atomic>
#include <memory>
#include <mutex>
#include <string>
#include <vector>

#include <absl/functional/function_ref.h>

#include "client/session/flusher.h"
#include "client/transport/socket_transport.h"
#include "headfirst/client.h"

namespace headfirst::internal {

// Something to give back. Repeating it does no harm, because neither ids nor tickets are reused.
struct Debt {
  uint64_t offset = 0;  // 0 for all that the call with `ticket` gained.
  uint64_t id = 0;
  uint64_t ticket = 0;  // 0 to free the block, else the reference to close.
};

// Thread-safe. Detaches when it goes.
class Channel {
 public:
  Channel(ClientOptions options, std::string secret, std::unique_ptr<Connection> connection);
  ~Channel();

  // A call that does no harm if repeated.
  absl::Status Ask(const std::string& method, const Message& request, Message& response);
  // A call that changes a block's size, name or owner. Returns its ticket.
  absl::StatusOr<uint64_t> Change(const std::string& method, const Message& request,
                                  Message& response);
  // A call that gains a block or a reference. Returns its ticket. With a `wait`, it does not hold
  // up other threads.
  absl::StatusOr<uint64_t> Acquire(const std::string& method, const Message& request,
                                   Message& response, absl::Duration wait);
  // A batch on the pipeline, whose ticket it sets. Its frees happen sooner or later even if it
  // fails.
  absl::Status Exchange(v1::BatchRequest& request, v1::BatchResponse& response);

  // Does not wait. The debt is paid before this owner's next call, and soon without one.
  void Release(const Debt& debt);
  // The same without a system call: it is sent with the next call, or within 20 ms.
  void Owe(const Debt& debt);
  // Takes back the debt of freeing this block. False if it has been sent.
  bool Forgive(uint64_t id);
  // Waits until all debts are paid.
  absl::Status Settle();

 private:
  using Attempt = absl::FunctionRef<absl::Status()>;

  Deadline Patient(absl::Duration timeout) const;
  // Takes `line_mutex_`, and repeats `attempt` while the daemon is unavailable.
  absl::Status OnLine(const Deadline& deadline, Attempt attempt);

  bool Sweep();

  // REQUIRES, for all five: `line_mutex_`.
  absl::Status OpenPipeline();
  absl::Status CallOnce(const std::string& method, uint64_t ticket, const Message& request,
                        Message& response, const Deadline& deadline);
  absl::Status ExchangeOnce(const v1::BatchRequest& request, v1::BatchResponse& response,
                            const Deadline& deadline);
  absl::Status SettleOnce(const Deadline& deadline);
  void SendDebts();

  const ClientOptions options_;
  std::atomic<uint64_t> next_ticket_ = 1;

  // Held for a whole call. Taken before `mutex_`.
  std::timed_mutex line_mutex_;
  Line line_;
  // Sent, but perhaps to a daemon that died before it read them. The first `sent_` went on the
  // present pipeline.
  std::vector<Debt> unconfirmed_;
  size_t sent_ = 0;

  // Never held for long, so that a handle's destructor does not wait.
  std::mutex mutex_;
  std::vector<Debt> debts_;
  std::unique_ptr<Line> spare_line_;  // For calls that wait.

  Flusher flusher_{[this] { return Sweep(); }};
};

// Repeats `attempt`, with pauses, for as long as it says UNAVAILABLE and deadline lasts.
absl::Status Retry(const Deadline& deadline, absl::FunctionRef<absl::Status()> attempt);

}  // namespace headfirst::internal
