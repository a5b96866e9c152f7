// The store's names and references.
#include "core/support/status_macros.h"
#include "server/store/store.h"

namespace headfirst::server {

using ledger::Ledger;
using ledger::NameRecord;
using ledger::ReferenceRecord;

absl::Status Store::Publish(uint32_t slot, Share share, bool keep, uint64_t ticket) {
  const std::string text = share.name + share.metadata;
  HF_RETURN_IF_ERROR(ledger_.MakeRoom(2 + Ledger::CellsFor(text.size())));
  const Transaction atomically(ledger_);
  share.cell = ledger_.Add(NameRecord{heap_.At(slot).offset, share.length,
                                      static_cast<uint32_t>(share.name.size()), 0,
                                      ledger_.AddText(text), share.kind, share.readonly});
  names_.Add(share.name, share.kind, slot);
  share.readers = ShareOf(slot).readers;
  share.messages = ShareOf(slot).messages;
  ShareOf(slot) = std::move(share);
  if (kind(slot) == NameKind::kQueue) queues_.Add(slot, {});
  if (keep) {
    AddReference(slot, *holdings_[slot].owner, ticket).IgnoreError();  // MakeRoom has succeeded.
    Unlink(slot);
    RecordOwner(slot);
  }
  Settle(slot);
  return absl::OkStatus();
}

void Store::Unpublish(uint32_t slot) {
  const Transaction atomically(ledger_);
  DropName(slot);
  Settle(slot);
}

void Store::Take(uint32_t slot, Owner& taker) {
  const Transaction atomically(ledger_);
  DropName(slot);
  Transfer(slot, taker);
}

absl::Status Store::AddReference(uint32_t slot, Owner& reader, uint64_t ticket, bool lent) {
  HF_RETURN_IF_ERROR(ledger_.MakeRoom(1));
  const auto cell = ledger_.Add(ReferenceRecord{heap_.At(slot).offset, reader.id, ticket, lent});
  LinkReference({slot, ticket}, reader, {cell, lent});
  ShowHolders(slot);
  return absl::OkStatus();
}

void Store::LinkReference(Reference::Key key, Owner& reader, Reference reference) {
  CountHolder(key.slot, reader, reference.lent, 1);
  reader.references.emplace(key, reference);
  reader.slots_by_ticket.emplace(key.ticket, key.slot);
  ++ShareOf(key.slot).readers;
  ++references_;
  ++version_;
}

bool Store::DropReference(uint32_t slot, Owner& reader, uint64_t ticket) {
  const auto reference = reader.FindReference(slot, ticket);
  if (reference == reader.references.end()) return false;
  DropReference(reader, reference);
  return true;
}

void Store::DropReference(Owner& reader, Owner::References::iterator reference, Departure why) {
  const Transaction atomically(ledger_);
  const uint32_t slot = reference->first.slot;
  const ledger::CellId cell = reference->second.cell;
  reader.slots_by_ticket.erase(reader.slots_by_ticket.find({reference->first.ticket, slot}));
  const bool lent = reference->second.lent;
  reader.references.erase(reference);
  CountHolder(slot, reader, lent, -1);
  if (!reader.HasOpen(slot)) {
    KindOf(kind(slot)).leave(bytes(slot), reader, why);
  } else if (why == Departure::kUndone && kind(slot) == NameKind::kPipe) {
    UndoSecondEnd(pipe::State(bytes(slot)), reader);
  }
  ledger_.Erase(cell);
  --ShareOf(slot).readers;
  --references_;
  Settle(slot);
}

void Store::DropReferences(Owner& reader, absl::FunctionRef<bool(uint64_t, bool)> which,
                           Departure why) {
  for (auto next = reader.references.begin(); next != reader.references.end();) {
    const auto open = next++;
    if (which(open->first.ticket, open->second.lent)) DropReference(reader, open, why);
  }
}

Share& Store::ShareOf(uint32_t slot) {
  holdings_[slot].shared = true;
  return shares_[slot];
}

void Store::CountClosing(uint32_t slot) {
  Share& share = shares_.at(slot);
  const bool closing = holdings_[slot].owner == nullptr && !published(slot) && share.readers != 0 &&
                       share.messages == 0;
  if (closing || share.closing) last_closing_ = std::chrono::steady_clock::now();
  if (closing == std::exchange(share.closing, closing)) return;
  const uint64_t bytes = heap_.At(slot).size + kHeaderBytes;
  closing_bytes_ += closing ? bytes : -bytes;
}

void Store::AddMessageHold(uint32_t slot) {
  ++ShareOf(slot).messages;
  CountClosing(slot);
  ++version_;
}

void Store::DropMessageHold(uint32_t slot) {
  if (--ShareOf(slot).messages == 0) CheckLater(slot);
  ++version_;
}

void Store::DropName(uint32_t slot) {
  Share& share = ShareOf(slot);
  if (share.name.empty()) return;
  const ledger::Text text = ledger_.Get<NameRecord>(share.cell).name_and_metadata;
  ledger_.Erase(share.cell);
  ledger_.EraseText(text);
  names_.Remove(share.name, share.kind);
  if (share.kind == NameKind::kQueue) queues_.Remove(slot);
  share = {.readers = share.readers, .messages = share.messages};
}

}  // namespace headfirst::server
