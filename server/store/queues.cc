#include "server/store/queues.h"

#include <cstring>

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

void Queues::SetMaxsize(uint32_t queue, uint32_t maxsize) {
  auto record = ledger_.Get<ledger::NameRecord>(store_.share(queue)->cell);
  queues_.at(queue).maxsize = record.maxsize = maxsize;
  ledger_.Replace(store_.share(queue)->cell, record);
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
  return {message.id,     message.receiver_id,
          message.ticket, message.deliveries,
          message.job,    ledger_.Get<MessageRecord>(message.cell).content};
}

absl::StatusOr<uint64_t> Queues::Put(uint32_t queue, Owner& sender, std::string metadata,
                                     std::vector<QueuedMessage::Part> parts) {
  QueuedMessage message = {.queue = queue,
                           .sender_id = sender.id,
                           .metadata = std::move(metadata),
                           .parts = std::move(parts)};
  const std::string text = Pack(message);
  if (!ledger_.MakeRoom(1 + ledger::Ledger::CellsFor(text.size()))) return ledger_.trouble();
  const uint64_t id = message.id = store_.NextId();
  message.cell = ledger_.Add(MessageRecord{.id = id, .content = ledger_.AddText(text)});
  changed_.push_back(store_.share(queue)->name);
  Link(std::move(message));
  return id;
}

void Queues::Link(QueuedMessage message) {
  for (const auto& part : message.parts) {
    store_.AddMessageHold(part.slot);
    message.charged_bytes += store_.heap().At(part.slot).size;
  }
  if (Owner* sender = store_.FindOwner(message.sender_id))
    sender->queued_bytes += message.charged_bytes;
  Queue& queue = queues_.at(message.queue);
  ++queue.messages;
  queue.jobs += message.job;
  if (message.receiver_id == 0) {
    queue.waiting.insert(message.id);
  } else {
    store_.FindOwner(message.receiver_id)->deliveries.emplace(message.ticket, message.id);
  }
  metadata_bytes_ += message.metadata.size();
  messages_.emplace(message.id, std::move(message));
}

// If a kill comes after the references, the receiver abandons its ticket, and so gives them back.
absl::StatusOr<const QueuedMessage*> Queues::Deliver(uint32_t slot, Owner& receiver,
                                                     uint64_t ticket, bool job) {
  Queue& queue = queues_.at(slot);
  QueuedMessage& message = messages_.at(*queue.waiting.begin());
  if (!ledger_.MakeRoom(message.parts.size())) return ledger_.trouble();
  for (const auto& part : message.parts)
    HF_RETURN_IF_ERROR(store_.AddReference(part.slot, receiver, ticket));
  message.receiver_id = receiver.id;
  message.ticket = ticket;
  message.job = job;
  ++message.deliveries;
  ledger_.Replace(message.cell, RecordOf(message));
  queue.waiting.erase(queue.waiting.begin());
  queue.jobs += job;
  receiver.deliveries.emplace(ticket, message.id);
  if (queue.maxsize != 0) changed_.push_back(store_.share(slot)->name);
  return &message;
}

void Queues::Requeue(uint64_t id, bool undone) {
  QueuedMessage& message = messages_.at(id);
  Queue& queue = queues_.at(message.queue);
  store_.FindOwner(std::exchange(message.receiver_id, 0))
      ->deliveries.erase({std::exchange(message.ticket, 0), id});
  queue.jobs -= std::exchange(message.job, false);
  message.deliveries -= undone;
  ledger_.Replace(message.cell, RecordOf(message));
  queue.waiting.insert(id);
  changed_.push_back(store_.share(message.queue)->name);
}

void Queues::Finish(uint64_t id) {
  const auto found = messages_.find(id);
  const QueuedMessage& message = found->second;
  const ledger::Text text = RecordOf(message).content;
  ledger_.Erase(message.cell);
  ledger_.EraseText(text);
  Queue& queue = queues_.at(message.queue);
  queue.jobs -= message.job;
  if (message.receiver_id == 0) {
    queue.waiting.erase(id);
  } else {
    store_.FindOwner(message.receiver_id)->deliveries.erase({message.ticket, id});
  }
  if (--queue.messages == 0) store_.CheckLater(message.queue);
  for (const auto& part : message.parts) store_.DropMessageHold(part.slot);
  if (Owner* sender = store_.FindOwner(message.sender_id))
    sender->queued_bytes -= message.charged_bytes;
  metadata_bytes_ -= message.metadata.size();
  messages_.erase(found);
}

void Queues::EndDeliveries(Owner& receiver) {
  while (!receiver.deliveries.empty()) {
    const uint64_t id = receiver.deliveries.begin()->second;
    messages_.at(id).job ? Requeue(id) : Finish(id);
  }
  store_.ReleaseUnheld();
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
        (entry.receiver_id != 0 && !store_.FindOwner(entry.receiver_id))) {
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
          entry.receiver_id, entry.ticket, entry.deliveries, entry.job != 0, entry.cell});
  }
  return absl::OkStatus();
}

}  // namespace headfirst::server
