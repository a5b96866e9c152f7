// The store's messages. Each is one record, so putting, getting and finishing each take one step.
#include <cstring>

#include "core/support/status_macros.h"
#include "server/store/store.h"

namespace headfirst::server {
namespace {

using ledger::Attached;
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

const QueuedMessage* Store::FindMessage(uint64_t id) const {
  const auto found = messages_.find(id);
  return found == messages_.end() ? nullptr : &found->second;
}

void Store::SetMaxsize(uint32_t queue, uint32_t maxsize) {
  auto record = ledger_.Get<ledger::NameRecord>(share(queue)->cell);
  queues_.at(queue).maxsize = record.maxsize = maxsize;
  ledger_.Replace(share(queue)->cell, record);
}

std::string Store::Pack(const QueuedMessage& message) const {
  std::string text;
  text.reserve(sizeof(MessageHead) + message.parts.size() * sizeof(Attached) +
               message.metadata.size());
  Append(text,
         MessageHead{heap_.At(message.queue).offset, message.sender_id, message.parts.size()});
  for (const auto& [slot, length, readonly] : message.parts)
    Append(text, Attached{heap_.At(slot).offset, length, readonly});
  return text.append(message.metadata);
}

MessageRecord Store::RecordOf(const QueuedMessage& message) const {
  return {message.id,     message.receiver_id,
          message.ticket, message.deliveries,
          message.job,    ledger_.Get<MessageRecord>(message.cell).content};
}

absl::StatusOr<uint64_t> Store::AddMessage(uint32_t queue, Owner& sender, std::string metadata,
                                           std::vector<QueuedMessage::Part> parts) {
  QueuedMessage message = {.queue = queue,
                           .sender_id = sender.id,
                           .metadata = std::move(metadata),
                           .parts = std::move(parts)};
  const std::string text = Pack(message);
  if (!ledger_.MakeRoom(1 + ledger::Ledger::CellsFor(text.size()))) return ledger_.trouble();
  const uint64_t id = message.id = NextId();
  message.cell = ledger_.Add(MessageRecord{.id = id, .content = ledger_.AddText(text)});
  changed_queues_.push_back(share(queue)->name);
  LinkMessage(std::move(message));
  return id;
}

void Store::LinkMessage(QueuedMessage message) {
  for (const auto& part : message.parts) {
    ++ShareOf(part.slot).messages;
    CountClosing(part.slot);
    message.charged_bytes += heap_.At(part.slot).size;
  }
  if (Owner* sender = FindOwner(message.sender_id)) sender->queued_bytes += message.charged_bytes;
  Queue& queue = queues_.at(message.queue);
  ++queue.messages;
  queue.jobs += message.job;
  if (message.receiver_id == 0) {
    queue.waiting.insert(message.id);
  } else {
    FindOwner(message.receiver_id)->deliveries.emplace(message.ticket, message.id);
  }
  message_metadata_bytes_ += message.metadata.size();
  messages_.emplace(message.id, std::move(message));
  ++version_;
}

// If a kill comes after the references, the receiver abandons its ticket, and so gives them back.
absl::StatusOr<const QueuedMessage*> Store::Deliver(uint32_t slot, Owner& receiver, uint64_t ticket,
                                                    bool job) {
  Queue& queue = queues_.at(slot);
  QueuedMessage& message = messages_.at(*queue.waiting.begin());
  if (!ledger_.MakeRoom(message.parts.size())) return ledger_.trouble();
  for (const auto& part : message.parts)
    HF_RETURN_IF_ERROR(AddReference(part.slot, receiver, ticket));
  message.receiver_id = receiver.id;
  message.ticket = ticket;
  message.job = job;
  ++message.deliveries;
  ledger_.Replace(message.cell, RecordOf(message));
  queue.waiting.erase(queue.waiting.begin());
  queue.jobs += job;
  receiver.deliveries.emplace(ticket, message.id);
  if (queue.maxsize != 0) changed_queues_.push_back(share(slot)->name);
  return &message;
}

void Store::Requeue(uint64_t id, bool undone) {
  QueuedMessage& message = messages_.at(id);
  Queue& queue = queues_.at(message.queue);
  FindOwner(std::exchange(message.receiver_id, 0))
      ->deliveries.erase({std::exchange(message.ticket, 0), id});
  queue.jobs -= std::exchange(message.job, false);
  message.deliveries -= undone;
  ledger_.Replace(message.cell, RecordOf(message));
  queue.waiting.insert(id);
  changed_queues_.push_back(share(message.queue)->name);
}

void Store::Finish(uint64_t id) {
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
    FindOwner(message.receiver_id)->deliveries.erase({message.ticket, id});
  }
  if (--queue.messages == 0) unsettled_.push_back(message.queue);
  for (const auto& part : message.parts) {
    if (--ShareOf(part.slot).messages == 0) unsettled_.push_back(part.slot);
  }
  if (Owner* sender = FindOwner(message.sender_id)) sender->queued_bytes -= message.charged_bytes;
  message_metadata_bytes_ -= message.metadata.size();
  messages_.erase(found);
  ++version_;
}

void Store::SettleMessages() {
  for (const uint32_t slot : unsettled_) {
    if (holdings_[slot].cell == 0) continue;
    const Transaction atomically(ledger_);
    Settle(slot);
  }
  unsettled_.clear();
}

void Store::EndDeliveries(Owner& receiver) {
  while (!receiver.deliveries.empty()) {
    const uint64_t id = receiver.deliveries.begin()->second;
    messages_.at(id).job ? Requeue(id) : Finish(id);
  }
  SettleMessages();
}

absl::Status Store::RestoreMessages(const ledger::Contents& contents) {
  for (const auto& entry : contents.messages) {
    absl::string_view text = entry.text;
    MessageHead head = {};
    const auto queue = Consume(text, head) ? heap_.Lookup(head.queue_offset) : std::nullopt;
    if (!queue || !queues_.contains(queue->slot) || entry.id == 0 || entry.id >= next_block_id_ ||
        messages_.contains(entry.id) || (entry.receiver_id != 0 && !FindOwner(entry.receiver_id))) {
      return Disagrees(entry.cell);
    }
    std::vector<QueuedMessage::Part> parts;
    for (Attached attached = {}; parts.size() < head.blocks;) {
      const auto block = Consume(text, attached) ? heap_.Lookup(attached.offset) : std::nullopt;
      if (!block || attached.length > block->size) return Disagrees(entry.cell);
      parts.push_back({block->slot, attached.length, attached.readonly != 0});
    }
    LinkMessage({entry.id, queue->slot, head.sender_id, 0, std::string(text), std::move(parts),
                 entry.receiver_id, entry.ticket, entry.deliveries, entry.job != 0, entry.cell});
  }
  return absl::OkStatus();
}

}  // namespace headfirst::server
