#include "headfirst/queue.h"

#include <absl/strings/str_cat.h>

#include "client/handles/block_calls.h"
#include "client/handles/membership.h"
#include "core/support/directory.h"
#include "core/support/status_macros.h"
#include "core/support/text.h"
#include "headfirst/limits.h"
#include "headfirst/wire/allocator.pb.h"

namespace headfirst {
namespace {

using internal::Answer;
using internal::Deferred;
using internal::Membership;
using internal::Session;
using internal::Ticket;
using internal::TimeLimit;

// A restart of the daemon that outlasts a short wait is a timeout too.
bool IsTimeout(const absl::Status& status, const Session& session, absl::Duration timeout) {
  return absl::IsDeadlineExceeded(status) ||
         (absl::IsUnavailable(status) && timeout != absl::InfiniteDuration() &&
          !internal::IsOutcomeUnknown(status) && !session.DaemonHasEnded());
}

// What a call's failure means to the caller. The queue was in `state` when last seen, if ever.
absl::Status Explain(const absl::Status& status, const Membership& queue, const char* state,
                     absl::Duration timeout) {
  if (!IsTimeout(status, queue.session(), timeout)) return status;
  if (state == nullptr) return absl::DeadlineExceededError(status.message());
  const bool outage = absl::IsUnavailable(status);
  return absl::DeadlineExceededError(absl::StrCat(
      "the queue ", Quoted(queue.name()), " stayed ", state, " for ", absl::FormatDuration(timeout),
      outage ? ": " : "", outage ? status.message() : ""));
}

// Makes a request that waits, for what is left of `limit`.
template <typename Request>
absl::StatusOr<Answer> Await(Session& session, absl::string_view method, Request& request,
                             internal::Message& response, const TimeLimit& limit,
                             bool* signalled = nullptr) {
  const absl::Duration left = limit.left();
  if (left == absl::ZeroDuration()) return absl::DeadlineExceededError("");
  request.set_wait(true);
  return session.Call(method, request, response, {Ticket::kNew, left, signalled});
}

absl::Status AwaitVacancy(const Membership& queue, const TimeLimit& limit) {
  wire::PutRequest probe;
  wire::PutResponse response;
  probe.set_queue(queue.name());
  probe.set_probe(true);
  return Await(queue.session(), "Put", probe, response, limit).status();
}

absl::StatusOr<Membership*> Current(const std::shared_ptr<Membership>& member,
                                    absl::Duration timeout) {
  absl::StatusOr<Membership*> queue = Membership::Current(member);
  if (queue.ok() || member == nullptr) return queue;
  return Explain(queue.status(), *member, nullptr, timeout);
}

}  // namespace

absl::Status Queue::Put(absl::string_view metadata, std::span<const Block* const> blocks,
                        absl::Duration timeout) const {
  const TimeLimit limit(timeout);
  HF_ASSIGN_OR_RETURN(const Membership* queue, Current(member_, timeout));
  Session& session = queue->session();
  wire::PutRequest request;
  wire::PutResponse response;
  request.set_queue(queue->name());
  request.set_metadata(metadata.data(), metadata.size());
  std::vector<Block> reopened;  // Those that were inherited, or are another client's.
  for (const Block* block : blocks) {
    if (block == nullptr || !*block)
      return absl::FailedPreconditionError("a block's handle is empty");
    if (block->grant().session.get() != &session) {
      HF_ASSIGN_OR_RETURN(reopened.emplace_back(), internal::Resolve(session, block->ref()));
    }
    wire::Attachment& attachment = *request.add_blocks();
    attachment.set_offset(block->offset());
    attachment.set_id(block->id());
    attachment.set_length(block->length());
    attachment.set_readonly(block->readonly());
  }
  // The daemon recognises only an owner's last change, so the Put itself cannot be the call that
  // waits.
  for (;;) {
    const absl::Status put = session.Call("Put", request, response, {Ticket::kSame}).status();
    if (!absl::IsOutOfRange(put)) return Explain(put, *queue, nullptr, timeout);
    HF_RETURN_IF_ERROR(Explain(AwaitVacancy(*queue, limit), *queue, "full", timeout));
  }
}

absl::StatusOr<Block> Queue::Allocate(uint64_t size, absl::Duration timeout,
                                      uint64_t alignment) const {
  const TimeLimit limit(timeout);
  HF_ASSIGN_OR_RETURN(const Membership* queue, Current(member_, timeout));
  Session& session = queue->session();
  wire::AllocateRequest request;
  wire::AllocateResponse response;
  request.set_size(std::max<uint64_t>(size, 1));
  request.set_alignment(alignment);
  request.set_for_queue(queue->name());
  absl::StatusOr<Answer> got = session.Call("Allocate", request, response, {Ticket::kNew});
  if (absl::IsResourceExhausted(got.status()) && timeout > absl::ZeroDuration() &&
      timeout != absl::InfiniteDuration()) {
    const absl::Status refusal = got.status();
    got = Await(session, "Allocate", request, response, limit);
    if (IsTimeout(got.status(), session, timeout)) {
      return absl::DeadlineExceededError(absl::StrCat(
          "no room came within ", absl::FormatDuration(timeout), ": ", refusal.message()));
    }
  }
  HF_RETURN_IF_ERROR(Explain(got.status(), *queue, nullptr, timeout));
  const wire::Block& block = response.block();
  return Block(session.GrantNew(block.offset(), block.size(), block.id(), size, alignment));
}

absl::StatusOr<Job> Queue::Receive(absl::Duration timeout, bool job) const {
  const TimeLimit limit(timeout);
  HF_ASSIGN_OR_RETURN(const Membership* queue, Current(member_, timeout));
  Session& session = queue->session();
  session.PrepareToTake();
  wire::GetRequest request;
  wire::GetResponse response;
  request.set_queue(queue->name());
  request.set_job(job);
  request.set_tentative(true);
  // A wait may time out before the daemon has looked at all, and one that is there must be found.
  // Otherwise looking first is worth it only if there are deferred frees for that call to carry.
  bool look_first = timeout != absl::InfiniteDuration() || session.has_deferred();
  bool empty = false;
  absl::StatusOr<Answer> got;
  for (;; look_first = true) {
    request.set_wait(false);
    got = look_first ? session.Call("Get", request, response, {Ticket::kNew})
                     : absl::NotFoundError("");
    if (!absl::IsNotFound(got.status())) break;
    empty = true;
    // A signal's handler may run for long, and meanwhile no message must be sent to this thread.
    bool signalled = false;
    got = Await(session, "Get", request, response, limit,
                session.options().interrupted ? &signalled : nullptr);
    if (!signalled || !absl::IsCancelled(got.status())) break;
    const absl::Status handled = session.DeadlineAfter(timeout).Check();
    if (absl::IsCancelled(handled)) return handled;
  }
  HF_RETURN_IF_ERROR(Explain(got.status(), *queue, empty ? "empty" : nullptr, timeout));

  Job received({response.id(), std::move(*response.mutable_metadata()), {}, response.deliveries()},
               session.shared_from_this(), got->ticket);
  received.state_ = job ? Job::State::kReceivedAsJob : Job::State::kReceivedForGood;
  for (const wire::Attachment& block : response.blocks()) {
    HF_ASSIGN_OR_RETURN(internal::Grant grant,
                        session.GrantExisting(block.offset(), block.size(), block.id(),
                                              block.length(), got->ticket, block.readonly()));
    received.message_.blocks.emplace_back(std::move(grant));
  }
  return received;
}

absl::StatusOr<QueueMessage> Queue::Get(absl::Duration timeout) const {
  HF_ASSIGN_OR_RETURN(Job received, Receive(timeout, /*job=*/false));
  received.MarkTaken();
  return std::move(received.message());
}

absl::StatusOr<Job> Queue::GetJob(absl::Duration timeout) const {
  absl::StatusOr<Job> job = Receive(timeout);
  if (job.ok()) job->MarkTaken();
  return job;
}

absl::Status Queue::Join(absl::Duration timeout) const {
  const TimeLimit limit(timeout);
  HF_ASSIGN_OR_RETURN(const Membership* queue, Current(member_, timeout));
  wire::GetQueueRequest request;
  wire::GetQueueResponse response;
  request.set_queue(queue->name());
  const absl::Status asked = queue->session().Call("GetQueue", request, response).status();
  if (!asked.ok() || response.done()) return Explain(asked, *queue, nullptr, timeout);
  return Explain(Await(queue->session(), "GetQueue", request, response, limit).status(), *queue,
                 "unfinished", timeout);
}

absl::StatusOr<QueueCounts> Queue::GetCounts() const {
  HF_ASSIGN_OR_RETURN(const Membership* queue, Membership::Current(member_));
  wire::GetQueueRequest request;
  wire::GetQueueResponse response;
  request.set_queue(queue->name());
  HF_RETURN_IF_ERROR(queue->session().Call("GetQueue", request, response).status());
  return QueueCounts{response.messages(), response.jobs(), response.maxsize(),
                     response.max_deliveries()};
}

absl::StatusOr<Queue> Queue::Failed() const {
  HF_ASSIGN_OR_RETURN(const Membership* queue, Membership::Current(member_));
  HF_ASSIGN_OR_RETURN(auto failed, Membership::Join(queue->session(), Membership::Kind::kQueue,
                                                    queue->name() + kFailedSuffix, 0));
  return Queue(std::move(failed));
}

Job& Job::operator=(Job&& other) noexcept {
  if (this == &other) return *this;
  std::destroy_at(this);
  return *std::construct_at(this, std::move(other));
}

Job::~Job() {
  if (session_ == nullptr || session_->inherited()) return;
  const bool taken = state_ == State::kTaken;
  session_->Post(
      {.ticket = ticket_, .kind = taken ? Deferred::Kind::kRequeue : Deferred::Kind::kReturn});
}

void Job::MarkTaken() {
  if (session_ == nullptr || session_->inherited() || state_ == State::kTaken) return;
  session_->MarkTaken(ticket_);
  if (std::exchange(state_, State::kTaken) == State::kReceivedForGood) session_ = nullptr;
}

void Job::PutBack() {
  if (session_ == nullptr || session_->inherited()) return;
  std::exchange(session_, nullptr)->Post({.ticket = ticket_, .kind = Deferred::Kind::kReturn});
}

absl::Status Job::End(bool requeue) {
  if (session_ == nullptr || session_->inherited()) {
    return absl::FailedPreconditionError(
        "the job has ended, or belongs to the process that forked this one");
  }
  wire::AckRequest request;
  wire::AckResponse response;
  request.set_id(id_);
  request.set_requeue(requeue);
  const auto session = std::move(session_);
  absl::Status status = session->Call("Ack", request, response, {Ticket::kSame}).status();
  if (internal::IsUnanswered(status))
    session->Defer(
        {.ticket = ticket_, .kind = requeue ? Deferred::Kind::kRequeue : Deferred::Kind::kAck});
  return status;
}

}  // namespace headfirst
