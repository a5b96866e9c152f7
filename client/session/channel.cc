#include "client/session/channel.h"

#include "core/support/status_macros.h"
#include "headfirst/limits.h"

namespace headfirst::internal {

using std::chrono::milliseconds;

absl::Status Retry(const Deadline& deadline, absl::FunctionRef<absl::Status()> attempt) {
  for (milliseconds pause(0);; pause = std::clamp(2 * pause, milliseconds(1), milliseconds(32))) {
    absl::Status status = attempt();
    if (!absl::IsUnavailable(status)) return status;
    if (absl::Status may_go_on = deadline.Check(); !may_go_on.ok()) {
      return absl::IsCancelled(may_go_on) ? may_go_on : status;
    }
    std::this_thread::sleep_for(pause);
  }
}

Channel::Channel(ClientOptions options, std::string secret, std::unique_ptr<Connection> connection)
    : options_(std::move(options)), line_(options_.dir, std::move(secret), std::move(connection)) {}

// If the daemon is not there to hear it, it finds the lock gone instead.
Channel::~Channel() {
  flusher_.Stop();
  const Deadline brief = Deadline::After(std::min(options_.timeout, absl::Seconds(1)));
  SettleOnce(brief).IgnoreError();  // Detach would free these too, but not count them.
  v1::DetachResponse response;
  for (int attempts = 0; attempts < 2; ++attempts) {  // The first may find a stale connection.
    if (!absl::IsUnavailable(line_.Call("Detach", 0, v1::DetachRequest(), response, brief))) break;
  }
}

Deadline Channel::Patient(absl::Duration timeout) const {
  Deadline deadline = Deadline::After(timeout);
  deadline.poll = absl::ToChronoMicroseconds(std::min(options_.poll, absl::Seconds(1)));
  if (options_.interrupted) deadline.interrupted = &options_.interrupted;
  return deadline;
}

absl::Status Channel::OnLine(const Deadline& deadline, Attempt attempt) {
  std::unique_lock lock(line_mutex_, std::try_to_lock);
  while (!lock && !lock.try_lock_until(std::chrono::system_clock::now() + milliseconds(50))) {
    HF_RETURN_IF_ERROR(deadline.Check());
  }
  return Retry(deadline, attempt);
}

absl::Status Channel::Ask(const std::string& method, const Message& request, Message& response) {
  const Deadline deadline = Patient(options_.timeout);
  return OnLine(deadline, [&] { return CallOnce(method, 0, request, response, deadline); });
}

absl::StatusOr<uint64_t> Channel::Change(const std::string& method, const Message& request,
                                         Message& response) {
  const Deadline deadline = Patient(options_.timeout);
  const uint64_t ticket = next_ticket_++;
  const absl::Status status =
      OnLine(deadline, [&] { return CallOnce(method, ticket, request, response, deadline); });
  if (IsUnanswered(status)) Owe({.ticket = ticket});
  if (!status.ok()) return status;
  return ticket;
}

absl::StatusOr<uint64_t> Channel::Acquire(const std::string& method, const Message& request,
                                          Message& response, absl::Duration wait) {
  const bool waits = wait > absl::ZeroDuration();
  std::unique_ptr<Line> own_line;
  if (waits) {
    const std::lock_guard lock(mutex_);
    own_line = spare_line_ ? std::move(spare_line_) : line_.Clone();
  }
  const Deadline deadline = Patient(waits ? wait : options_.timeout);
  uint64_t ticket = 0;
  const auto attempt = [&] {
    HF_RETURN_IF_ERROR(waits ? OnLine(deadline, [&] { return SettleOnce(deadline); })
                             : SettleOnce(deadline));
    ticket = next_ticket_++;
    absl::Status status =
        (waits ? *own_line : line_).Call(method, ticket, request, response, deadline);
    if (IsUnanswered(status)) Owe({.ticket = ticket});
    return status;
  };
  const absl::Status status = waits ? Retry(deadline, attempt) : OnLine(deadline, attempt);
  if (waits) {
    const std::lock_guard lock(mutex_);
    spare_line_ = std::move(own_line);
  }
  if (!status.ok()) return status;
  return ticket;
}

absl::Status Channel::Exchange(v1::BatchRequest& request, v1::BatchResponse& response) {
  const Deadline deadline = Patient(options_.timeout);
  int sends = 0;
  absl::Status status = OnLine(deadline, [&] {
    HF_RETURN_IF_ERROR(OpenPipeline());
    ++sends;
    request.set_ticket(next_ticket_++);
    absl::Status exchanged = ExchangeOnce(request, response, deadline);
    if (IsUnanswered(exchanged) && !request.sizes().empty()) Owe({.ticket = request.ticket()});
    return exchanged;
  });
  if (!status.ok()) {
    for (int i = 0; i < request.free_offsets_size(); ++i) {
      Owe({request.free_offsets(i), request.free_ids(i)});
    }
  } else if (sends > 1) {  // What is gone was freed by the attempt whose answer was lost.
    std::ranges::replace(*response.mutable_free_results(), v1::UNALLOCATED, v1::FREED);
  }
  return status;
}

void Channel::Owe(const Debt& debt) {
  {
    const std::lock_guard lock(mutex_);
    debts_.push_back(debt);
  }
  flusher_.Schedule();
}

bool Channel::Forgive(uint64_t id) {
  const std::lock_guard lock(mutex_);
  return std::erase_if(debts_,
                       [&](const Debt& debt) { return debt.id == id && debt.ticket == 0; }) != 0;
}

void Channel::Release(const Debt& debt) {
  // In a long run of frees, the rest are better sent together.
  constexpr size_t kSentSingly = 32;
  Owe(debt);
  const std::unique_lock lock(line_mutex_, std::try_to_lock);
  if (lock && line_.open() && sent_ < kSentSingly && !line_.congested()) SendDebts();
}

absl::Status Channel::Settle() {
  const Deadline deadline = Patient(options_.timeout);
  return OnLine(deadline, [&] { return SettleOnce(deadline); });
}

bool Channel::Sweep() {
  const std::unique_lock lock(line_mutex_, std::try_to_lock);
  const std::function<bool()> stopping = [this] { return flusher_.stopping(); };
  return lock && SettleOnce({.interrupted = &stopping}).ok();
}

absl::Status Channel::OpenPipeline() {
  if (!line_.open()) sent_ = 0;
  return line_.Open();
}

absl::Status Channel::CallOnce(const std::string& method, uint64_t ticket, const Message& request,
                               Message& response, const Deadline& deadline) {
  HF_RETURN_IF_ERROR(SettleOnce(deadline));
  return line_.Call(method, ticket, request, response, deadline);
}

absl::Status Channel::ExchangeOnce(const v1::BatchRequest& request, v1::BatchResponse& response,
                                   const Deadline& deadline) {
  HF_RETURN_IF_ERROR(OpenPipeline());
  SendDebts();
  absl::Status status = line_.Exchange(request, response, deadline);
  // An owner that the daemon no longer knows owes it nothing.
  if (status.ok() || absl::IsUnauthenticated(status)) {
    unconfirmed_.clear();
    sent_ = 0;
  }
  return status;
}

absl::Status Channel::SettleOnce(const Deadline& deadline) {
  if (const std::lock_guard lock(mutex_); debts_.empty() && unconfirmed_.empty()) {
    return absl::OkStatus();
  }
  v1::BatchResponse response;
  return ExchangeOnce(v1::BatchRequest(), response, deadline);
}

void Channel::SendDebts() {
  {
    const std::lock_guard lock(mutex_);
    unconfirmed_.insert(unconfirmed_.end(), debts_.begin(), debts_.end());
    debts_.clear();
  }
  while (sent_ < unconfirmed_.size()) {
    v1::BatchRequest request;
    request.set_quiet(true);
    for (const size_t end = std::min(unconfirmed_.size(), sent_ + kMaxBatchItems); sent_ < end;) {
      const Debt& debt = unconfirmed_[sent_++];
      if (debt.offset == 0) {
        request.add_abandon_tickets(debt.ticket);
      } else if (debt.ticket != 0) {
        request.add_close_offsets(debt.offset);
        request.add_close_tickets(debt.ticket);
      } else {
        request.add_free_offsets(debt.offset);
        request.add_free_ids(debt.id);
      }
    }
    line_.SendQuietly(request);
  }
}

}  // namespace headfirst::internal
