#include "headfirst/queue.h"

#include <absl/strings/str_cat.h>

#include "client/handles/gain.h"
#include "client/handles/membership.h"
#include "core/support/clock.h"
#include "core/support/status_macros.h"
#include "core/support/text.h"
#include "headfirst/limits.h"
#include "headfirst/wire/allocator.pb.h"

namespace headfirst {
namespace {

using internal::Membership;
using internal::Release;
using internal::Session;

// What a wait's failure means to the caller. A restart that outlasts a short wait is a timeout too.
absl::Status Explain(const absl::Status& waited, const Membership& queue, const char* state,
                     absl::Duration timeout) {
  const bool outage = absl::IsUnavailable(waited) && timeout != absl::InfiniteDuration();
  if (!outage && !absl::IsDeadlineExceeded(waited)) return waited;
  return absl::DeadlineExceededError(absl::StrCat(
      "the queue ", Quoted(queue.name()), " stayed ", state, " for ", absl::FormatDuration(timeout),
      outage ? ": " : "", outage ? waited.message() : ""));
}

absl::Status AwaitVacancy(const Membership& queue, absl::Duration wait) {
  wire::PutRequest probe;
  wire::PutResponse response;
  probe.set_queue(queue.name());
  probe.set_probe(true);
  probe.set_wait(true);
  return queue.session().Acquire("Put", probe, response, wait).status();
}

// Sets `ticket` to the call's.
absl::StatusOr<QueueMessage> Receive(const Membership& queue, absl::Duration timeout, bool job,
                                     uint64_t& ticket) {
  wire::GetRequest request;
  wire::GetResponse response;
  request.set_queue(queue.name());
  request.set_job(job);
  Session& session = queue.session();
  // A wait may time out before the daemon has looked at all, and one that is there must be found.
  // Otherwise looking first is worth it only if there are releases for that call to carry.
  absl::StatusOr<uint64_t> got = absl::NotFoundError("");
  if (timeout != absl::InfiniteDuration() || session.has_releases()) {
    got = session.Acquire("Get", request, response, absl::ZeroDuration());
  }
  if (absl::IsNotFound(got.status())) {
    request.set_wait(true);
    got = timeout > absl::ZeroDuration() ? session.Acquire("Get", request, response, timeout)
                                         : absl::DeadlineExceededError("");
    HF_RETURN_IF_ERROR(Explain(got.status(), queue, "empty", timeout));
  }
  HF_ASSIGN_OR_RETURN(ticket, std::move(got));
  QueueMessage message = {
      response.id(), std::move(*response.mutable_metadata()), {}, response.deliveries()};
  for (const wire::Attachment& block : response.blocks()) {
    HF_ASSIGN_OR_RETURN(internal::Grant grant,
                        session.GrantExisting(block.offset(), block.size(), block.id(),
                                              block.length(), ticket, block.readonly()));
    message.blocks.emplace_back(std::move(grant));
  }
  return message;
}

}  // namespace

absl::Status Queue::Put(absl::string_view metadata, std::span<const Block* const> blocks,
                        absl::Duration timeout) const {
  HF_ASSIGN_OR_RETURN(const Membership* queue, Membership::Current(member_));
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
  for (std::optional<absl::Time> end;;) {
    absl::Status put = session.Change("Put", request, response).status();
    if (!absl::IsOutOfRange(put)) return put;
    const absl::Duration left = (end = end.value_or(SteadyNow() + timeout)).value() - SteadyNow();
    const absl::Status waited =
        left > absl::ZeroDuration() ? AwaitVacancy(*queue, left) : absl::DeadlineExceededError("");
    HF_RETURN_IF_ERROR(Explain(waited, *queue, "full", timeout));
  }
}

absl::StatusOr<QueueMessage> Queue::Get(absl::Duration timeout) const {
  HF_ASSIGN_OR_RETURN(const Membership* queue, Membership::Current(member_));
  uint64_t ticket = 0;
  absl::StatusOr<QueueMessage> message = Receive(*queue, timeout, /*job=*/false, ticket);
  if (message.ok()) queue->session().Defer({.ticket = ticket, .kind = Release::Kind::kAck});
  return message;
}

absl::StatusOr<Job> Queue::GetJob(absl::Duration timeout) const {
  HF_ASSIGN_OR_RETURN(const Membership* queue, Membership::Current(member_));
  uint64_t ticket = 0;
  HF_ASSIGN_OR_RETURN(QueueMessage message, Receive(*queue, timeout, /*job=*/true, ticket));
  return Job(std::move(message), queue->session().shared_from_this(), ticket);
}

Job& Job::operator=(Job&& other) noexcept {
  if (this == &other) return *this;
  std::destroy_at(this);
  return *std::construct_at(this, std::move(other));
}

Job::~Job() {
  if (session_ && !session_->inherited())
    session_->Post({.ticket = ticket_, .kind = Release::Kind::kRequeue});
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
  absl::Status status = session->Change("Ack", request, response).status();
  if (internal::IsUnanswered(status))
    session->Defer(
        {.ticket = ticket_, .kind = requeue ? Release::Kind::kRequeue : Release::Kind::kAck});
  return status;
}

}  // namespace headfirst
