#include "server/rules/queue_rules.h"

#include <absl/cleanup/cleanup.h>
#include <absl/strings/str_cat.h>

#include "core/support/directory.h"
#include "core/support/status_macros.h"
#include "core/support/text.h"
#include "headfirst/size.h"
#include "server/rules/describe.h"
#include "server/rules/naming.h"

namespace headfirst::server {

void QueueRules::ServeWaiters() {
  using enum Awaited::Kind;
  while (store_.queues().changed()) {
    for (const std::string& name : store_.queues().TakeChanged()) {
      if (waiting_.size() == 0) break;
      for (const Awaited::Kind kind : {kMessage, kVacancy, kDone}) waiting_.Serve({kind, name});
    }
  }
}

absl::StatusOr<uint32_t> QueueRules::Open(Owner& owner, uint64_t ticket, const std::string& name) {
  HF_ASSIGN_OR_RETURN(std::optional<uint32_t> slot, FindNamed(store_, name, NameKind::kQueue));
  if (slot) {
    HF_RETURN_IF_ERROR(store_.AddReference(*slot, owner, ticket));
  } else {
    HF_ASSIGN_OR_RETURN(slot, CreateNamed(store_, NameKind::kQueue, name, 0, owner, ticket));
    waiting_.Serve({Awaited::Kind::kName, name});  // Fails those who await a block.
  }
  return *slot;
}

absl::Status QueueRules::Join(Owner& owner, uint64_t ticket, const v1::JoinRequest& request,
                              v1::JoinResponse& response) {
  const std::string& name = request.name();
  const QueueLimits asked = {request.maxsize(), request.max_deliveries()};
  if (const std::optional<uint32_t> slot = store_.names().Find(name)) {
    const QueueLimits has = store_.queues().at(*slot);
    const auto differ = [](uint32_t a, uint32_t b) { return a != 0 && b != 0 && a != b; };
    if (differ(has.maxsize, asked.maxsize))
      return Differs(name, "maxsize", has.maxsize, asked.maxsize);
    if (differ(has.max_deliveries, asked.max_deliveries))
      return Differs(name, "max_deliveries", has.max_deliveries, asked.max_deliveries);
  }
  // The queue for failed jobs is made now, since a job may fail when there is no room for it.
  std::optional<uint32_t> failed;
  if (asked.max_deliveries != 0) {
    HF_RETURN_IF_ERROR(CheckLength("name of a queue with max_deliveries", name.size(),
                                   kMaxNameBytes - std::strlen(kFailedSuffix)));
    HF_ASSIGN_OR_RETURN(failed, Open(owner, ticket, name + kFailedSuffix));
  }
  const absl::Cleanup close = [&] {
    if (failed) store_.DropReference(*failed, owner, ticket);
  };
  HF_ASSIGN_OR_RETURN(const uint32_t slot, Open(owner, ticket, name));
  store_.queues().SetLimits(slot, asked);
  Describe(store_, store_.heap().At(slot), *response.mutable_block());
  return absl::OkStatus();
}

absl::Status QueueRules::CheckBacklog(const Queue& queue) const {
  if (queue.messages == 0) return absl::OkStatus();
  HF_RETURN_IF_ERROR(CheckCount("messages in one queue", queue.messages, kMaxMessages));
  HF_RETURN_IF_ERROR(
      CheckCount("bytes of metadata in one queue", queue.metadata_bytes, kMaxQueuedMetadataBytes));
  HF_RETURN_IF_ERROR(
      CheckCount("queued messages", store_.queues().messages(), kMaxFullQueues * kMaxMessages));
  return CheckCount("bytes of queued metadata", store_.queues().metadata_bytes(),
                    kMaxFullQueues * kMaxQueuedMetadataBytes);
}

absl::Status QueueRules::CheckBacklogBytes(const std::string& name, uint64_t more_bytes) const {
  const std::optional<uint32_t> slot = store_.names().Find(name);
  if (!slot || store_.kind(*slot) != NameKind::kQueue ||
      store_.names().count(NameKind::kQueue) == 1)
    return absl::OkStatus();
  const uint64_t backlog = store_.queues().at(*slot).block_bytes;
  const uint64_t unused = store_.unused_bytes();
  if (more_bytes > unused || unused - more_bytes >= backlog / 8) return absl::OkStatus();
  return absl::ResourceExhaustedError(absl::StrCat(
      "the messages in the queue ", Quoted(name), " hold ", FormatSize(backlog),
      ", and the rest of the region is left to other queues: put with a timeout to wait for a "
      "consumer, give the queue a maxsize, or start the daemon with a larger --size"));
}

bool QueueRules::Invite(uint64_t owner_id, const std::string& name, const Queue& queue) {
  constexpr std::chrono::milliseconds kTimeToCome(20);
  if (owner_id == 0 || queue.maxsize == 0) return true;
  std::vector<Invitation>& invited = invitations_[name];
  if (queue.waiting.size() + invited.size() >= queue.maxsize) return false;
  invited.push_back({owner_id, std::chrono::steady_clock::now() + kTimeToCome});
  return true;
}

void QueueRules::EndInvitation(uint64_t owner_id, const std::string& name) {
  const auto invited = invitations_.find(name);
  if (invited == invitations_.end()) return;
  const auto own = std::ranges::find(invited->second, owner_id, &Invitation::owner_id);
  if (own != invited->second.end()) invited->second.erase(own);
}

void QueueRules::ExpireInvitations() {
  const auto now = std::chrono::steady_clock::now();
  std::vector<std::string> names;
  for (auto next = invitations_.begin(); next != invitations_.end();) {
    const auto invited = next++;
    std::erase_if(invited->second, [&](const Invitation& one) { return one.end <= now; });
    names.push_back(invited->first);
    if (invited->second.empty()) invitations_.erase(invited);
  }
  for (const std::string& name : names) waiting_.Serve({Awaited::Kind::kVacancy, name});
}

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

Outcome QueueRules::Put(const Credentials& credentials, const v1::PutRequest& request,
                        v1::PutResponse& response, Attempt) {
  if (callers_.AlreadyDone(credentials)) return absl::OkStatus();
  HF_RETURN_IF_ERROR(CheckName(request.queue()));
  HF_RETURN_IF_ERROR(
      CheckLength("message's metadata", request.metadata().size(), kMaxMessageMetadataBytes));
  HF_ASSIGN_OR_RETURN(const Actor actor, callers_.ActAsNew(credentials, request.pid()));
  HF_ASSIGN_OR_RETURN(std::optional<uint32_t> slot,
                      FindNamed(store_, request.queue(), NameKind::kQueue));
  HF_ASSIGN_OR_RETURN(auto parts, ListParts(actor, request));
  if (!request.probe()) EndInvitation(credentials.owner_id, request.queue());
  if (slot) {
    const Queue& queue = store_.queues().at(*slot);
    if (queue.full() || (request.probe() && request.wait() &&
                         !Invite(credentials.owner_id, request.queue(), queue))) {
      if (request.wait()) return Wait{{Awaited::Kind::kVacancy, request.queue()}};
      return absl::OutOfRangeError(absl::StrCat("the queue ", Quoted(request.queue()),
                                                " has its maxsize of ", queue.maxsize,
                                                " messages: wait for a consumer"));
    }
    if (!request.probe()) HF_RETURN_IF_ERROR(CheckBacklog(queue));
  }
  if (request.probe()) return absl::OkStatus();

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

Outcome QueueRules::Get(const Credentials& credentials, const v1::GetRequest& request,
                        v1::GetResponse& response, Attempt) {
  HF_RETURN_IF_ERROR(CheckName(request.queue()));
  if (request.tentative() && (credentials.owner_id == 0 || credentials.ticket == 0)) {
    return absl::InvalidArgumentError(
        "a tentative Get needs an attached caller and a `headfirst-ticket`");
  }
  HF_ASSIGN_OR_RETURN(const Actor actor, callers_.ActAsNew(credentials, request.pid()));
  HF_ASSIGN_OR_RETURN(const std::optional<uint32_t> slot,
                      FindNamed(store_, request.queue(), NameKind::kQueue));
  if (!slot || store_.queues().at(*slot).waiting.empty()) {
    if (request.wait()) return Wait{{Awaited::Kind::kMessage, request.queue()}};
    return absl::NotFoundError("the queue " + Quoted(request.queue()) + " is empty");
  }
  HF_RETURN_IF_ERROR(
      CheckCount("open references", store_.references() + kMaxMessageBlocks, kMaxReferences));
  HF_ASSIGN_OR_RETURN(const QueuedMessage* message,
                      store_.queues().Deliver(*slot, *actor.get(), credentials.ticket,
                                              request.job(), request.tentative()));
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
    store_.FreeUnheld();
  }
  return absl::OkStatus();
}

Outcome QueueRules::GetQueue(const Credentials&, const v1::GetQueueRequest& request,
                             v1::GetQueueResponse& response, Attempt) {
  HF_RETURN_IF_ERROR(CheckName(request.queue()));
  HF_ASSIGN_OR_RETURN(const std::optional<uint32_t> slot,
                      FindNamed(store_, request.queue(), NameKind::kQueue));
  const Queue none;
  const Queue& queue = slot ? store_.queues().at(*slot) : none;
  if (request.wait() && !queue.done()) return Wait{{Awaited::Kind::kDone, request.queue()}};
  response.set_maxsize(queue.maxsize);
  response.set_max_deliveries(queue.max_deliveries);
  response.set_messages(queue.waiting.size());
  response.set_jobs(queue.jobs);
  response.set_done(queue.done());
  return absl::OkStatus();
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
  store_.FreeUnheld();
  return absl::OkStatus();
}

void QueueRules::MarkTaken(Owner& receiver, std::span<const uint64_t> tickets) {
  for (const uint64_t ticket : tickets) {
    const QueuedMessage* message = store_.queues().FindDelivery(receiver, ticket);
    if (message != nullptr && message->tentative) store_.queues().MarkTaken(message->id);
  }
}

void QueueRules::EndDeliveries(Owner& receiver, const v1::BatchRequest& request) {
  Queues& queues = store_.queues();
  const auto end = [&](const auto& tickets, void (Queues::*how)(uint64_t)) {
    for (const uint64_t ticket : tickets) {
      if (const QueuedMessage* message = queues.FindDelivery(receiver, ticket))
        (queues.*how)(message->id);
    }
  };
  MarkTaken(receiver, std::span(request.taken_tickets().data(), request.taken_tickets_size()));
  end(request.ack_tickets(), &Queues::Finish);
  end(request.requeue_tickets(), &Queues::Requeue);
  end(request.return_tickets(), &Queues::Return);
  store_.FreeUnheld();
}

absl::Status QueueRules::Discard(const Credentials& credentials, uint32_t slot) {
  const Share& share = *store_.share(slot);
  if (share.readers != 0 ||
      store_.queues().at(slot).messages != store_.queues().at(slot).waiting.size()) {
    return absl::FailedPreconditionError(
        absl::StrCat("the ", KindOf(share.kind).word, " ", Quoted(share.name),
                     " is in use: it goes when its users have closed it"));
  }
  while (store_.queues().at(slot).messages > 1)
    store_.queues().Finish(*store_.queues().at(slot).waiting.begin());
  {
    const auto atomically = store_.Atomically();
    if (store_.queues().at(slot).messages != 0)
      store_.queues().Finish(*store_.queues().at(slot).waiting.begin());
    callers_.MarkDone(credentials);
  }
  store_.FreeUnheld();
  return absl::OkStatus();
}

}  // namespace headfirst::server
