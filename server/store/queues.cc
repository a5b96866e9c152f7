#include "server/store/queues.h"

#include <cstring>

#include <absl/strings/strip.h>

#include "core/support/directory.h"
#include "core/support/status_macros.h"
#include "server/store/store.h"

namespace headfirst::server {
namespace {

using ledger::Attached;
using ledger::Disagrees;
using ledger::MessageHead;
using ledger::MessageRecord;

template <typename Plain>
void Append(std::string& text, const Plain& value) {
  text.append(reinterpret_cast<const char*>(&value), sizeof value);
}

template <typename Plain>
bool Consume(absl::string_view& text, Plain& value) {
  if (text.size() < sizeof value) return false;
  std::memcpy(&value, text.data(), sizeof value);
  text.remove_prefix(sizeof value);
  return true;
}

}  // namespace

const QueuedMessage* Queues::Find(uint64_t id) const {
  const auto found = messages_.find(id);
  return found == messages_.end() ? nullptr : &found->second;
}

const QueuedMessage* Queues::FindDelivery(const Owner& receiver, uint64_t ticket) const {
  const auto found = receiver.deliveries.lower_bound({ticket, 0});
  if (ticket == 0 || found == receiver.deliveries.end() || found->first != ticket) return nullptr;
  return Find(found->second);
}

std::optional<uint32_t> Queues::FindQueue(const std::string& name) const {
  const std::optional<uint32_t> slot = store_.names().Find(name);
  return slot && queues_.contains(*slot) ? slot : std::nullopt;
}

std::optional<uint32_t> Queues::FailedQueueOf(uint32_t slot) const {
  if (at(slot).max_deliveries == 0) return std::nullopt;
  return FindQueue(store_.share(slot)->name + kFailedSuffix);
}

bool Queues::IsNeeded(uint32_t slot) const {
  if (at(slot).messages != 0) return true;
  absl::string_view name = store_.share(slot)->name;
  if (!absl::ConsumeSuffix(&name, kFailedSuffix)) return false;
  const std::optional<uint32_t> source = FindQueue(std::string(name));
  return source && at(*source).max_deliveries != 0;
}

void Queues::Remove(uint32_t slot) {
  if (const std::optional<uint32_t> failed = FailedQueueOf(slot)) store_.CheckLater(*failed);
  queues_.erase(slot);
}

void Queues::NoteChange(uint32_t slot) { changed_.push_back(store_.share(slot)->name); }

void Queues::SetLimits(uint32_t slot, QueueLimits limits) {
  Queue& queue = queues_.at(slot);
  auto record = ledger_.Get<ledger::NameRecord>(store_.share(slot)->cell);
  if (limits.maxsize != 0) queue.maxsize = record.maxsize = limits.maxsize;
  if (limits.max_deliveries != 0)
    queue.max_deliveries = record.max_deliveries = limits.max_deliveries;
  ledger_.Replace(store_.share(slot)->cell, record);
}

std::string Queues::Pack(const QueuedMessage& message) const {
  std::string text;
  text.reserve(sizeof(MessageHead) + message.parts.size() * sizeof(Attached) +
               message.metadata.size());
  Append(text, MessageHead{store_.heap().At(message.queue).offset, message.sender_id,
                           message.parts.size()});
  for (const auto& [slot, length, readonly] : message.parts)
    Append(text, Attached{store_.heap().At(slot).offset, length, readonly});
  return text.append(message.metadata);
}

MessageRecord Queues::RecordOf(const QueuedMessage& message) const {
  return {message.id,
          message.receiver_id,
          message.ticket,
          message.deliveries,
          message.job,
          message.tentative,
          ledger_.Get<MessageRecord>(message.cell).content};
}

absl::StatusOr<uint64_t> Queues::Put(uint32_t queue, Owner& sender, std::string metadata,
                                     std::vector<QueuedMessage::Part> parts) {
  QueuedMessage message = {.queue = queue,
                           .sender_id = sender.id,
                           .metadata = std::move(metadata),
                           .parts = std::move(parts)};
  const std::string text = Pack(message);
  // A backlog must not take the ledger's last cells from the other queues.
  constexpr size_t kMostCellsLeft = 1024;
  const size_t left =
      std::min(kMostCellsLeft,
               (at(queue).messages + ledger::Ledger::CellsFor(at(queue).metadata_bytes)) / 8);
  HF_RETURN_IF_ERROR(ledger_.MakeRoom(1 + ledger::Ledger::CellsFor(text.size()) + left));
  const uint64_t id = message.id = store_.NextId();
  message.cell = ledger_.Add(MessageRecord{.id = id, .content = ledger_.AddText(text)});
  NoteChange(queue);
  Link(std::move(message));
  return id;
}

void Queues::Link(QueuedMessage message) {
  for (const auto& part : message.parts) {
    store_.AddMessageHold(part.slot);
    message.charged_bytes += store_.heap().At(part.slot).size;
  }
  if (Owner* sender = store_.owners().Find(message.sender_id))
    sender->queued_bytes += message.charged_bytes;
  Enter(message);
  metadata_bytes_ += message.metadata.size();
  messages_.emplace(message.id, std::move(message));
}

void Queues::Enter(const QueuedMessage& message) {
  Queue& queue = queues_.at(message.queue);
  ++queue.messages;
  queue.metadata_bytes += message.metadata.size();
  queue.block_bytes += message.charged_bytes;
  queue.jobs += message.job;
  queue.returnable += message.job || message.tentative;
  if (message.receiver_id == 0) {
    queue.waiting.insert(message.id);
  } else {
    store_.owners().Find(message.receiver_id)->deliveries.emplace(message.ticket, message.id);
  }
}

void Queues::Withdraw(const QueuedMessage& message) {
  Queue& queue = queues_.at(message.queue);
  --queue.messages;
  queue.metadata_bytes -= message.metadata.size();
  queue.block_bytes -= message.charged_bytes;
  queue.jobs -= message.job;
  queue.returnable -= message.job || message.tentative;
  if (message.receiver_id == 0) {
    queue.waiting.erase(message.id);
  } else {
    store_.owners().Find(message.receiver_id)->deliveries.erase({message.ticket, message.id});
  }
}

// If the daemon is killed after it has added the references, the receiver abandons its ticket,
// which drops them.
absl::StatusOr<const QueuedMessage*> Queues::Deliver(uint32_t slot, Owner& receiver,
                                                     uint64_t ticket, bool job, bool tentative) {
  const Queue& queue = at(slot);
  QueuedMessage& message = messages_.at(*queue.waiting.begin());
  HF_RETURN_IF_ERROR(ledger_.MakeRoom(message.parts.size()));
  for (const auto& part : message.parts)
    HF_RETURN_IF_ERROR(store_.AddReference(part.slot, receiver, ticket));
  Withdraw(message);
  message.receiver_id = receiver.id;
  message.ticket = ticket;
  message.job = job;
  message.tentative = tentative;
  ++message.deliveries;
  ledger_.Replace(message.cell, RecordOf(message));
  Enter(message);
  if (queue.maxsize != 0 || queue.done()) NoteChange(slot);
  return &message;
}

void Queues::MarkTaken(uint64_t id) {
  QueuedMessage& message = messages_.at(id);
  if (!message.job) return Finish(id);
  message.tentative = false;
  ledger_.Replace(message.cell, RecordOf(message));
}

void Queues::Requeue(uint64_t id) {
  QueuedMessage& message = messages_.at(id);
  if (store_.owners().Find(message.receiver_id)->preempted) return Return(id);
  const uint32_t slot = message.queue;
  const std::optional<uint32_t> failed =
      message.deliveries >= at(slot).max_deliveries ? FailedQueueOf(slot) : std::nullopt;
  if (!failed) return PutBack(message, slot, message.deliveries);

  // The queue's offset begins the text, so moving a message needs no room in the ledger.
  const ledger::Ledger::Transaction atomically(ledger_);
  const ledger::CellId first = RecordOf(message).content.first;
  auto text = ledger_.Get<ledger::TextRecord>(first);
  const uint64_t offset = store_.heap().At(*failed).offset;
  std::memcpy(&text.bytes[offsetof(MessageHead, queue_offset)], &offset, sizeof offset);
  ledger_.Replace(first, text);
  PutBack(message, *failed, 0);
  NoteChange(slot);
  store_.CheckLater(slot);
}

void Queues::Return(uint64_t id) {
  QueuedMessage& message = messages_.at(id);
  PutBack(message, message.queue, message.deliveries - 1);
}

void Queues::PutBack(QueuedMessage& message, uint32_t slot, uint32_t deliveries) {
  Withdraw(message);
  message.queue = slot;
  message.deliveries = deliveries;
  message.receiver_id = message.ticket = 0;
  message.job = message.tentative = false;
  ledger_.Replace(message.cell, RecordOf(message));
  Enter(message);
  NoteChange(slot);
}

void Queues::Finish(uint64_t id) {
  const auto found = messages_.find(id);
  const QueuedMessage& message = found->second;
  const ledger::Text text = RecordOf(message).content;
  ledger_.Erase(message.cell);
  ledger_.EraseText(text);
  Withdraw(message);
  if (at(message.queue).done()) NoteChange(message.queue);
  if (at(message.queue).messages == 0) store_.CheckLater(message.queue);
  for (const auto& part : message.parts) store_.DropMessageHold(part.slot);
  if (Owner* sender = store_.owners().Find(message.sender_id))
    sender->queued_bytes -= message.charged_bytes;
  metadata_bytes_ -= message.metadata.size();
  messages_.erase(found);
}

void Queues::EndDeliveries(Owner& receiver) {
  while (!receiver.deliveries.empty()) {
    const QueuedMessage& message = messages_.at(receiver.deliveries.begin()->second);
    if (message.tentative) {
      Return(message.id);
    } else {
      message.job ? Requeue(message.id) : Finish(message.id);
    }
  }
  store_.FreeUnheld();
}

void Queues::CopyTo(ledger::Ledger& draft, ledger::Moves& moves) {
  for (auto& [id, message] : messages_) {
    MessageRecord record = RecordOf(message);
    record.content = draft.AddText(Pack(message));
    moves.emplace_back(&message.cell, draft.Add(record));
  }
}

absl::Status Queues::Restore(const ledger::Contents& contents) {
  for (const auto& entry : contents.messages) {
    absl::string_view text = entry.text;
    MessageHead head = {};
    const auto queue = Consume(text, head) ? store_.heap().Lookup(head.queue_offset) : std::nullopt;
    if (!queue || !queues_.contains(queue->slot) || entry.id == 0 ||
        entry.id >= contents.block_id_ceiling || messages_.contains(entry.id) ||
        (entry.receiver_id != 0 ? !store_.owners().Find(entry.receiver_id)
                                : entry.job || entry.tentative)) {
      return Disagrees(entry.cell);
    }
    std::vector<QueuedMessage::Part> parts;
    for (Attached attached = {}; parts.size() < head.blocks;) {
      const auto block =
          Consume(text, attached) ? store_.heap().Lookup(attached.offset) : std::nullopt;
      if (!block || attached.length > block->size) return Disagrees(entry.cell);
      parts.push_back({block->slot, attached.length, attached.readonly != 0});
    }
    Link({entry.id, queue->slot, head.sender_id, 0, std::string(text), std::move(parts),
          entry.receiver_id, entry.ticket, entry.deliveries, entry.job != 0, entry.tentative != 0,
          entry.cell});
  }
  return absl::OkStatus();
}

}  // namespace headfirst::server
