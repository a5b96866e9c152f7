// A session's calls: tickets, retries and deferred frees.
#include "client/session/session.h"

#include <bit>

#include <absl/cleanup/cleanup.h>

#include "client/process/cancellation.h"
#include "client/transport/lane_transport.h"
#include "client/transport/socket_transport.h"
#include "core/support/directory.h"
#include "core/support/status_macros.h"
#include "headfirst/wire/allocator.pb.h"

namespace headfirst::internal {
namespace {

#ifdef __SANITIZE_THREAD__  // It does not see a mutex that is taken by the steady clock.
using MutexClock = std::chrono::system_clock;
#else
using MutexClock = Clock;
#endif

// A wait of this thread's that is to end on a signal. One that comes between two sleeps does not
// end it, so the handler's first call does.
struct OpenWait {
  Session* session = nullptr;
  uint64_t ticket = 0;
  bool abandoned = false;
};
constinit thread_local OpenWait* open_wait = nullptr;

void AbandonOpenWait() {
  OpenWait& wait = *std::exchange(open_wait, nullptr);
  wait.abandoned = true;
  if (!wait.session->inherited()) wait.session->Post({.ticket = wait.ticket});
}

}  // namespace

Deadline Session::DeadlineAfter(absl::Duration timeout) const {
  Deadline deadline = Deadline::After(timeout);
  deadline.poll = absl::ToChronoMicroseconds(std::min(options_.poll, absl::Seconds(1)));
  if (options_.interrupted) deadline.interrupted = &options_.interrupted;
  return deadline;
}

// A change that is interrupted leaves its outcome unknown, so a signal waits for the usual answer.
Deadline Session::DeadlineOfCall() const {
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

absl::Status Session::Connect(std::unique_ptr<Transport>& transport,
                              std::unique_ptr<Connection> connection,
                              const Deadline& deadline) const {
  if (connection == nullptr) {
    auto reopened = Connection::Reopen(options_.dir, deadline);
    down_since_ = absl::IsUnavailable(reopened.status())
                      ? std::min(down_since_.load(), Clock::now())
                      : Clock::time_point::max();
    HF_ASSIGN_OR_RETURN(connection, std::move(reopened));
  }
  auto socket = std::make_unique<SocketTransport>(std::move(connection), secret_);
  if (options_.lane) {
    HF_ASSIGN_OR_RETURN(transport, LaneTransport::Open(*socket, options_.dir, secret_, deadline));
  }
  if (transport == nullptr) transport = std::move(socket);
  return absl::OkStatus();
}

absl::Status Session::InTurn(const Deadline& deadline, Attempt attempt) {
  constexpr std::chrono::milliseconds kSlice(50);
  const NoCancellation no_cancellation;
  if (open_wait != nullptr) AbandonOpenWait();
  if (has_turn()) return WithinTurn(deadline, attempt);
  if (!transport_mutex_.try_lock()) {
    while (!transport_mutex_.try_lock_until(MutexClock::now() + kSlice))
      HF_RETURN_IF_ERROR(deadline.Check());
  }
  const MutexLock lock(transport_mutex_, std::adopt_lock);
  turn_holder_.store(std::this_thread::get_id(), std::memory_order_relaxed);
  const absl::Cleanup leave = [this] { turn_holder_.store({}, std::memory_order_relaxed); };
  return Retry(deadline, attempt);
}

// The interrupted call is still using its transport, so this one has another.
absl::Status Session::WithinTurn(const Deadline& deadline, Attempt attempt) {
  transport_mutex_.AssertHeld();
  std::unique_ptr<Transport> in_use = std::move(transport_);
  deferred_.Rewind();
  absl::Status status = Retry(deadline, attempt);
  transport_ = std::move(in_use);
  deferred_.Rewind();
  return status;
}

absl::Status Session::CallOnce(absl::string_view method, uint64_t ticket, const Message& request,
                               Message& response, const Deadline& deadline) {
  HF_RETURN_IF_ERROR(Connect(transport_, deadline));
  deferred_.PostTo(*transport_);
  absl::Status status = transport_->Call(method, ticket, request, response, deadline);
  if (transport_->broken()) {
    transport_ = nullptr;
    // An owner that the daemon no longer knows has nothing to give back.
    absl::IsUnauthenticated(status) ? deferred_.Confirm() : deferred_.Rewind();
  } else if (!IsUnanswered(status)) {
    deferred_.Confirm();
  }
  return status;
}

absl::Status Session::Ask(absl::string_view method, const Message& request, Message& response) {
  const Deadline deadline = DeadlineOfCall();
  return InTurn(deadline, [&] {
    transport_mutex_.AssertHeld();
    return CallOnce(method, 0, request, response, deadline);
  });
}

absl::StatusOr<uint64_t> Session::Change(absl::string_view method, const Message& request,
                                         Message& response) {
  const Deadline deadline = DeadlineOfCall();
  const uint64_t ticket = next_ticket_++;
  bool sent = false;
  const absl::Status status = InTurn(deadline, [&] {
    transport_mutex_.AssertHeld();
    HF_RETURN_IF_ERROR(Connect(transport_, deadline));
    // The daemon recognises only the last change, and a signal's handler may have made another.
    if (std::exchange(sent, true) && last_change_ != ticket)
      return absl::DeadlineExceededError("the connection to the daemon was lost");
    last_change_ = ticket;
    return CallOnce(method, ticket, request, response, deadline);
  });
  if (status.ok()) return ticket;
  if (!sent || !IsUnanswered(status)) return status;
  Defer({.ticket = ticket});
  return absl::IsCancelled(status) ? status : OutcomeUnknown(status);
}

absl::StatusOr<uint64_t> Session::Acquire(absl::string_view method, const Message& request,
                                          Message& response, absl::Duration wait, bool* signalled) {
  if (wait > absl::ZeroDuration())
    return AcquireWaiting(method, request, response, wait, signalled);
  const Deadline deadline = DeadlineOfCall();
  uint64_t ticket = 0;
  const absl::Status status = InTurn(deadline, [&] {
    transport_mutex_.AssertHeld();
    HF_RETURN_IF_ERROR(Connect(transport_, deadline));
    ticket = next_ticket_++;
    absl::Status called = CallOnce(method, ticket, request, response, deadline);
    if (IsUnanswered(called)) Defer({.ticket = ticket});
    return called;
  });
  if (!status.ok()) return status;
  return ticket;
}

absl::StatusOr<uint64_t> Session::AcquireWaiting(absl::string_view method, const Message& request,
                                                 Message& response, absl::Duration wait,
                                                 bool* signalled) {
  MutexLock lock(spare_mutex_);
  std::unique_ptr<Transport> own;
  if (!spares_.empty()) {
    own = std::move(spares_.back());
    spares_.pop_back();
  }
  lock.unlock();
  Deadline deadline = DeadlineAfter(wait);
  deadline.spin = false;
  deadline.signalled = signalled;
  uint64_t ticket = 0;
  // It lasts until `deadline`. But without one, it lasts only `timeout` beyond the last connection.
  Deadline outage = deadline;
  const auto restart_outage = [&] {
    if (deadline.at == Clock::time_point::max()) outage.at = Deadline::After(options_.timeout).at;
  };
  restart_outage();
  const absl::Status status = Retry(outage, [&] {
    // One attempt, with time for its answer: a daemon that is merely stopped is waited for.
    absl::Status flushed;
    HF_RETURN_IF_ERROR(InTurn(deadline, [&] {
      transport_mutex_.AssertHeld();
      flushed = FlushOnce(deadline);
      return absl::OkStatus();
    }));
    HF_RETURN_IF_ERROR(flushed);
    HF_RETURN_IF_ERROR(Connect(own, deadline));
    ticket = next_ticket_++;
    // pthread_cancel may end the wait, as a way out of it.
    absl::Cleanup abandon = [&] { Post({.ticket = ticket}); };
    OpenWait open = {this, ticket};
    if (signalled != nullptr) open_wait = &open;
    const absl::Cleanup close = [] { open_wait = nullptr; };
    absl::Status called = own->Call(method, ticket, request, response, deadline);
    if (open.abandoned && !absl::IsCancelled(called)) {
      *signalled = true;
      called = deadline.Check();
    }
    if (!IsUnanswered(called)) std::move(abandon).Cancel();
    if (own->broken()) {  // The other spares are likely to be as stale.
      own = nullptr;
      const MutexLock clearing(spare_mutex_);
      spares_.clear();
    }
    restart_outage();
    return called;
  });
  lock.lock();
  if (own != nullptr && spares_.size() + 1 < kMaxLanesPerOwner) spares_.push_back(std::move(own));
  if (!status.ok()) return status;
  return ticket;
}

absl::Status Session::Batch(wire::BatchRequest& request, wire::BatchResponse& response) {
  const Deadline deadline = DeadlineOfCall();
  int sends = 0;
  absl::Status status = InTurn(deadline, [&] {
    transport_mutex_.AssertHeld();
    HF_RETURN_IF_ERROR(Connect(transport_, deadline));
    ++sends;
    request.set_ticket(next_ticket_++);
    absl::Status called = CallOnce(kBatchMethod, 0, request, response, deadline);
    if (IsUnanswered(called) && !request.sizes().empty()) Defer({.ticket = request.ticket()});
    return called;
  });
  if (!status.ok()) {
    for (int i = 0; i < request.free_offsets_size(); ++i) {
      Defer({request.free_offsets(i), request.free_ids(i)});
    }
  } else if (sends > 1) {  // What is gone was freed by the attempt whose answer was lost.
    std::ranges::replace(*response.mutable_free_results(), wire::UNALLOCATED, wire::FREED);
  }
  return status;
}

void Session::Defer(const Deferred& entry) {
  deferred_.Add(entry);
  flusher_.Schedule();
}

void Session::Post(const Deferred& entry) {
  // In a long run of frees, the rest are better sent together.
  constexpr size_t kPostedSingly = 32;
  Defer(entry);
  const NoCancellation no_cancellation;
  if (has_turn() || !transport_mutex_.try_lock()) return;
  const MutexLock lock(transport_mutex_, std::adopt_lock);
  if (transport_ && deferred_.posted() < kPostedSingly && !transport_->congested()) {
    deferred_.PostTo(*transport_);
  }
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
  const Deadline deadline = DeadlineOfCall();
  return InTurn(deadline, [&] {
    transport_mutex_.AssertHeld();
    return FlushOnce(deadline);
  });
}

void Session::FlushBriefly() {
  const Deadline brief = Deadline::After(std::min(options_.timeout, absl::Seconds(1)));
  InTurn(brief, [&] {
    transport_mutex_.AssertHeld();
    // The first attempt may find a stale connection.
    if (absl::IsUnavailable(FlushOnce(brief))) FlushOnce(brief).IgnoreError();
    return absl::OkStatus();
  }).IgnoreError();
}

absl::Status Session::FlushOnce(const Deadline& deadline) {
  if (deferred_.empty()) return absl::OkStatus();
  wire::BatchResponse response;
  return CallOnce(kBatchMethod, 0, wire::BatchRequest(), response, deadline);
}

bool Session::FlushInBackground() {
  if (!transport_mutex_.try_lock()) return false;
  const MutexLock lock(transport_mutex_, std::adopt_lock);
  const std::function<bool()> stopping = [this] { return flusher_.ShouldGiveUp(); };
  return FlushOnce({.interrupted = &stopping}).ok();
}

}  // namespace headfirst::internal
