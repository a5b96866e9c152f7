#include "server/rules/queue_rules.h"

#include <absl/strings/str_cat.h>

#include "core/support/status_macros.h"
#include "core/support/text.h"
#include "server/rules/describe.h"
#include "server/rules/naming.h"

namespace headfirst::server {
namespace {

// Those behind one that must go on waiting would fare no better.
template <typename Response>
WaitingRoom::Attempt Conclude(const absl::Status& status, bool waits, const Response& response,
                              const Answer<Response>& answer) {
  if (waits) return WaitingRoom::Attempt::kNoRoom;
  answer(status, response);
  return WaitingRoom::Attempt::kAnswered;
}

}  // namespace

absl::StatusOr<std::vector<QueuedMessage::Part>> QueueRules::ListParts(
    const Actor& sender, const v1::PutRequest& request) {
  HF_RETURN_IF_ERROR(
      CheckLength("message's list of blocks", request.blocks_size(), kMaxMessageBlocks));
  std::vector<QueuedMessage::Part> parts;
  uint64_t bytes = 0;
  for (const v1::Attachment& given : request.blocks()) {
    HF_ASSIGN_OR_RETURN(const Extent block, callers_.HeldBlock(sender, given.offset(), given.id()));
    const auto is_repeat = [&](const QueuedMessage::Part& part) {
      return part.slot == block.slot && part.readonly == given.readonly();
    };
    if (given.length() > block.size || std::ranges::any_of(parts, is_repeat)) {
      return absl::InvalidArgumentError(absl::StrCat("give the block at offset ", block.offset,
                                                     " once, with a length of at most ",
                                                     block.size));
    }
    parts.push_back(
        {block.slot, given.has_length() ? given.length() : block.size, given.readonly()});
    bytes += block.size;
  }
  if (quota_ != 0 && sender.get()->queued_bytes + bytes > quota_)
    return OverQuota(store_, *sender.get(), bytes, quota_);
  return parts;
}

absl::Status QueueRules::AttemptPut(const Credentials& credentials, const v1::PutRequest& request,
                                    v1::PutResponse& response) {
  if (callers_.AlreadyDone(credentials)) return absl::OkStatus();
  HF_RETURN_IF_ERROR(CheckName(request.queue()));
  HF_RETURN_IF_ERROR(
      CheckLength("message's metadata", request.metadata().size(), kMaxMessageMetadataBytes));
  HF_ASSIGN_OR_RETURN(const Actor actor, callers_.ActAsNew(credentials, request.pid()));
  HF_ASSIGN_OR_RETURN(std::optional<uint32_t> slot,
                      FindNamed(store_, request.queue(), NameKind::kQueue));
  HF_ASSIGN_OR_RETURN(auto parts, ListParts(actor, request));
  if (slot && store_.queues().at(*slot).full()) {
    return absl::OutOfRangeError(
        absl::StrCat("the queue ", Quoted(request.queue()), " has its maxsize of ",
                     store_.queues().at(*slot).maxsize, " messages: wait for a consumer"));
  }
  if (request.probe()) return absl::OkStatus();
  HF_RETURN_IF_ERROR(CheckCount("queued messages", store_.queues().messages(), kMaxMessages));
  HF_RETURN_IF_ERROR(CheckCount("bytes of queued metadata", store_.queues().metadata_bytes(),
                                kMaxQueuedMetadataBytes));

  const auto atomically = store_.Atomically();
  const bool is_new = !slot;
  if (is_new) {
    HF_ASSIGN_OR_RETURN(slot,
                        CreateNamed(store_, NameKind::kQueue, request.queue(), 0, *actor.get(), 0));
  }
  const absl::StatusOr<uint64_t> id =
      store_.queues().Put(*slot, *actor.get(), request.metadata(), std::move(parts));
  if (is_new) store_.DropReference(*slot, *actor.get(), 0);
  HF_RETURN_IF_ERROR(id.status());
  callers_.MarkDone(credentials);
  response.set_id(*id);
  return absl::OkStatus();
}

WaitId QueueRules::Put(const Credentials& credentials, const v1::PutRequest& request,
                       Answer<v1::PutResponse> answer) {
  const auto attempt = [this, credentials](const v1::PutRequest& put,
                                           const Answer<v1::PutResponse>& tell) {
    v1::PutResponse response;
    const absl::Status status = AttemptPut(credentials, put, response);
    return Conclude(status, put.wait() && absl::IsOutOfRange(status), response, tell);
  };
  if (attempt(request, answer) == WaitingRoom::Attempt::kAnswered) return 0;
  return waiting_.Add({credentials.owner_id,
                       {Awaited::Kind::kVacancy, request.queue()},
                       [=] { return attempt(request, answer); },
                       [=](const absl::Status& status) { answer(status, {}); }});
}

absl::Status QueueRules::AttemptGet(const Credentials& credentials, const v1::GetRequest& request,
                                    v1::GetResponse& response) {
  HF_RETURN_IF_ERROR(CheckName(request.queue()));
  HF_ASSIGN_OR_RETURN(const Actor actor, callers_.ActAsNew(credentials, request.pid()));
  HF_ASSIGN_OR_RETURN(const std::optional<uint32_t> slot,
                      FindNamed(store_, request.queue(), NameKind::kQueue));
  if (!slot || store_.queues().at(*slot).waiting.empty()) {
    return absl::NotFoundError(
        request.wait() ? "" : "the queue " + Quoted(request.queue()) + " is empty");
  }
  HF_RETURN_IF_ERROR(
      CheckCount("open references", store_.references() + kMaxMessageBlocks, kMaxReferences));
  HF_ASSIGN_OR_RETURN(
      const QueuedMessage* message,
      store_.queues().Deliver(*slot, *actor.get(), credentials.ticket, request.job()));
  response.set_id(message->id);
  response.set_metadata(message->metadata);
  response.set_deliveries(message->deliveries);
  for (const auto& [part, length, readonly] : message->parts) {
    v1::Attachment& block = *response.add_blocks();
    block.set_offset(store_.heap().At(part).offset);
    block.set_size(store_.heap().At(part).size);
    block.set_id(store_.holding(part).id);
    block.set_length(length);
    block.set_readonly(readonly);
  }
  if (!request.job() && credentials.ticket == 0) {
    store_.queues().Finish(message->id);
    store_.ReleaseUnheld();
  }
  return absl::OkStatus();
}

WaitId QueueRules::Get(const Credentials& credentials, const v1::GetRequest& request,
                       Answer<v1::GetResponse> answer) {
  const auto attempt = [this, credentials](const v1::GetRequest& get,
                                           const Answer<v1::GetResponse>& tell) {
    v1::GetResponse response;
    const absl::Status status = AttemptGet(credentials, get, response);
    return Conclude(status, get.wait() && absl::IsNotFound(status), response, tell);
  };
  if (attempt(request, answer) == WaitingRoom::Attempt::kAnswered) return 0;
  return waiting_.Add({credentials.owner_id,
                       {Awaited::Kind::kMessage, request.queue()},
                       [=] { return attempt(request, answer); },
                       [=](const absl::Status& status) { answer(status, {}); }});
}

absl::Status QueueRules::Ack(const Credentials& credentials, const v1::AckRequest& request,
                             v1::AckResponse&) {
  if (callers_.AlreadyDone(credentials)) return absl::OkStatus();
  HF_ASSIGN_OR_RETURN(const Actor actor, callers_.ActAs(credentials, request.pid()));
  const QueuedMessage* message = store_.queues().Find(request.id());
  if (message == nullptr || actor.get() == nullptr || message->receiver_id != actor.get()->id) {
    return absl::NotFoundError(absl::StrCat(
        "message ", request.id(), " is not a job of the caller's: was it acknowledged already?"));
  }
  {
    const auto atomically = store_.Atomically();
    request.requeue() ? store_.queues().Requeue(request.id())
                      : store_.queues().Finish(request.id());
    callers_.MarkDone(credentials);
  }
  store_.ReleaseUnheld();
  return absl::OkStatus();
}

void QueueRules::AckTicket(Owner& receiver, uint64_t ticket, bool requeue) {
  const auto found = receiver.deliveries.lower_bound({ticket, 0});
  if (ticket == 0 || found == receiver.deliveries.end() || found->first != ticket) return;
  const uint64_t id = found->second;
  requeue ? store_.queues().Requeue(id) : store_.queues().Finish(id);
  store_.ReleaseUnheld();
}

absl::Status QueueRules::Discard(const Credentials& credentials, uint32_t slot) {
  const Share& share = *store_.share(slot);
  if (share.readers != 0 ||
      store_.queues().at(slot).messages != store_.queues().at(slot).waiting.size()) {
    return absl::FailedPreconditionError(
        absl::StrCat("the ", WordFor(share.kind), " ", Quoted(share.name),
                     " is in use: it goes when its users have closed it"));
  }
  while (store_.queues().at(slot).messages > 1)
    store_.queues().Finish(*store_.queues().at(slot).waiting.begin());
  {
    const auto atomically = store_.Atomically();
    store_.queues().Finish(*store_.queues().at(slot).waiting.begin());
    callers_.MarkDone(credentials);
  }
  store_.ReleaseUnheld();
  return absl::OkStatus();
}

}  // namespace headfirst::server
