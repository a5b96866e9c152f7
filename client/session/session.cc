// A session's calls: tickets, retries and deferred frees.
#include "client/session/session.h"

#include <bit>
#include <optional>

#include <absl/cleanup/cleanup.h>

#include "client/process/cancellation.h"
#include "client/transport/lane_transport.h"
#include "client/transport/socket_transport.h"
#include "core/support/directory.h"
#include "core/support/status_macros.h"
#include "headfirst/wire/allocator.pb.h"

namespace headfirst::internal {
namespace {

// A wait of this thread's that is to end on a signal. A signal that comes between two sleeps does
// not end it, so its handler's first call does.
class InterruptibleWait {
 public:
  InterruptibleWait(Session& session, uint64_t ticket) : session_(session), ticket_(ticket) {
    current = this;
  }
  InterruptibleWait(const InterruptibleWait&) = delete;
  ~InterruptibleWait() { current = nullptr; }

  static void AbandonIfAny() {
    if (current == nullptr) return;
    InterruptibleWait& wait = *std::exchange(current, nullptr);
    wait.abandoned_ = true;
    if (!wait.session_.inherited()) wait.session_.Post({.ticket = wait.ticket_});
  }
  bool abandoned() const { return abandoned_; }

 private:
  static inline constinit thread_local InterruptibleWait* current = nullptr;

  Session& session_;
  const uint64_t ticket_;
  bool abandoned_ = false;
};

// Makes one attempt of a call with Ticket::kNew.
absl::Status CallOrAbandon(Session& session, uint64_t ticket, const Deadline& deadline,
                           absl::FunctionRef<absl::Status()> call) {
  // This also runs if pthread_cancel ends a wait.
  absl::Cleanup abandon = [&] { session.Post({.ticket = ticket}); };
  std::optional<InterruptibleWait> wait;
  if (deadline.signalled != nullptr) wait.emplace(session, ticket);
  absl::Status status = call();
  if (wait && wait->abandoned() && !absl::IsCancelled(status)) {
    *deadline.signalled = true;
    status = deadline.Check();
  }
  if (!IsUnanswered(status)) std::move(abandon).Cancel();
  return status;
}

}  // namespace

Deadline Session::DeadlineAfter(absl::Duration timeout) const {
  Deadline deadline = Deadline::After(timeout);
  deadline.poll = absl::ToChronoMicroseconds(std::min(options_.poll, absl::Seconds(1)));
  if (options_.interrupted) deadline.interrupted = &options_.interrupted;
  return deadline;
}

Deadline Session::DeadlineOf(const CallOptions& options) const {
  if (options.wait > absl::ZeroDuration()) {
    Deadline deadline = DeadlineAfter(options.wait);
    deadline.spin = false;
    deadline.signalled = options.signalled;
    return deadline;
  }
  // A change that is interrupted leaves its outcome unknown, so a signal waits for the usual
  // answer.
  constexpr std::chrono::milliseconds kUsualAnswer(250);
  Deadline deadline = DeadlineAfter(options_.timeout);
  if (options_.interrupted) deadline.interruptible_from = Clock::now() + kUsualAnswer;
  return deadline;
}

bool Session::DaemonHasEnded() const {
  const Clock::time_point since = down_since_;
  return since != Clock::time_point::max() &&
         absl::FromChrono(Clock::now() - since) >= options_.timeout;
}

absl::StatusOr<Grant> Session::GrantExisting(uint64_t offset, uint64_t size, uint64_t id,
                                             uint64_t length, uint64_t reference, bool readonly) {
  const absl::StatusOr<std::byte*> base = readonly ? mapping_->ReadOnly() : region().data();
  if (!base.ok()) {
    Post({.ticket = reference});
    return base.status();
  }
  // What was asked for is not known, so moving the block keeps all that it has.
  const uint32_t alignment = 1U << std::countr_zero(offset | kMaxAlignment);
  Grant grant = {shared_from_this(), *base + offset, offset,  size, std::min(length, size), id,
                 reference,          alignment,      readonly};
  if (annotations_ != nullptr) annotations_->Hold(grant);
  return grant;
}

absl::StatusOr<std::unique_ptr<Transport>> Session::Connect(std::unique_ptr<Connection> connection,
                                                            const Deadline& deadline) const {
  if (connection == nullptr) {
    auto reopened = Connection::Reopen(options_.dir, deadline);
    down_since_ = absl::IsUnavailable(reopened.status())
                      ? std::min(down_since_.load(), Clock::now())
                      : Clock::time_point::max();
    HF_ASSIGN_OR_RETURN(connection, std::move(reopened));
  }
  auto socket = std::make_unique<SocketTransport>(std::move(connection), secret_);
  if (!options_.lane) return socket;
  HF_ASSIGN_OR_RETURN(auto lane, LaneTransport::Open(*socket, options_.dir, secret_, deadline));
  return lane != nullptr ? std::move(lane) : std::move(socket);
}

absl::StatusOr<CallLock> Session::LockChanges(const Deadline& deadline) {
  CallLock lock(change_mutex_, std::defer_lock);
  while (!TryLockBriefly(lock)) HF_RETURN_IF_ERROR(deadline.Check());
  return lock;
}

absl::StatusOr<Answer> Session::Call(absl::string_view method, const Message& request,
                                     Message& response, const CallOptions& options) {
  const bool waits = options.wait > absl::ZeroDuration();
  std::optional<NoCancellation> no_cancellation;
  if (!waits) no_cancellation.emplace();
  InterruptibleWait::AbandonIfAny();
  const Deadline deadline = DeadlineOf(options);
  Answer answer;
  CallLock changing;
  if (options.ticket == Ticket::kSame) {
    HF_ASSIGN_OR_RETURN(changing, LockChanges(deadline));
    answer.ticket = next_ticket_++;
  }

  // A wait without an end still gives up once the daemon has been gone for the client's `timeout`.
  Deadline retries = deadline;
  const auto restart_timeout = [&] {
    if (deadline.at == Clock::time_point::max()) retries.at = Deadline::After(options_.timeout).at;
  };
  const auto send = [&](Transport& transport) {
    const auto call = [&] {
      const absl::Cleanup restart = restart_timeout;
      return transport.Call(method, answer.ticket, request, response, deadline);
    };
    ++answer.sends;
    if (options.ticket == Ticket::kNew)
      return CallOrAbandon(*this, answer.ticket = next_ticket_++, deadline, call);
    // A signal's handler may have made another change, and then the daemon has forgotten this one.
    if (changing && answer.sends > 1 && last_change_ != answer.ticket) {
      return absl::DeadlineExceededError("the connection to the daemon was lost");
    }
    if (changing) last_change_ = answer.ticket;
    return call();
  };
  restart_timeout();
  const absl::Status status = Retry(retries, [&] {
    if (!waits) return transports_.Lend(deadline, send);
    HF_RETURN_IF_ERROR(FlushOnce(deadline));
    return transports_.LendForWait(deadline, send);
  });

  if (status.ok()) return answer;
  if (!changing || answer.sends == 0 || !IsUnanswered(status)) return status;
  Defer({.ticket = answer.ticket});
  return absl::IsCancelled(status) ? status : OutcomeUnknown(status);
}

absl::Status Session::CallOnce(absl::string_view method, const Message& request, Message& response,
                               const Deadline& deadline) {
  const NoCancellation no_cancellation;
  return transports_.Lend(deadline, [&](Transport& transport) {
    return transport.Call(method, /*ticket=*/0, request, response, deadline);
  });
}

void Session::Defer(const Deferred& entry) {
  deferred_.Add(entry);
  flusher_.Schedule();
}

void Session::Post(const Deferred& entry) {
  Defer(entry);
  const NoCancellation no_cancellation;
  transports_.PostIfIdle();
}

void Session::PrepareToTake() {
  if (taken_tickets_ != nullptr) return;
  const NoCancellation no_cancellation;
  if (const auto tickets = lock_.MapTickets(); tickets.ok()) taken_tickets_ = tickets->data();
}

// The file need only remember a ticket until the daemon has been told of it.
void Session::MarkTaken(uint64_t ticket) {
  Defer({.ticket = ticket, .kind = Deferred::Kind::kTaken});
  uint64_t* tickets = taken_tickets_;
  if (tickets == nullptr || deferred_.size() > kTakenTickets / 2) FlushBriefly();
  if (tickets != nullptr) std::atomic_ref(tickets[taken_++ % kTakenTickets]).store(ticket);
}

absl::Status Session::Flush() {
  const NoCancellation no_cancellation;
  const Deadline deadline = DeadlineOf({});
  return Retry(deadline, [&] { return FlushOnce(deadline); });
}

void Session::FlushBriefly() {
  const Deadline brief = Deadline::After(std::min(options_.timeout, absl::Seconds(1)));
  // The first attempt may find a stale connection.
  if (absl::IsUnavailable(FlushOnce(brief))) FlushOnce(brief).IgnoreError();
}

absl::Status Session::FlushOnce(const Deadline& deadline) {
  InterruptibleWait::AbandonIfAny();
  if (deferred_.size() == 0) return absl::OkStatus();
  wire::BatchResponse response;
  return CallOnce(kBatchMethod, wire::BatchRequest(), response, deadline);
}

bool Session::FlushInBackground() {
  if (transports_.busy() && !has_deferred()) return false;  // That call's answer confirms them.
  const std::function<bool()> stopping = [this] { return flusher_.ShouldGiveUp(); };
  return FlushOnce({.interrupted = &stopping}).ok();
}

}  // namespace headfirst::internal
