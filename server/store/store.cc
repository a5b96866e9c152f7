// The store's blocks, and what becomes of them when their owner goes.
#include "server/store/store.h"

namespace headfirst::server {

using ledger::BlockRecord;

void Store::DropIfIdle(Owner& owner) {
  if (!owner.attached() && owner.blocks == 0 && owner.references.empty() &&
      owner.deliveries.empty())
    RemoveOwner(owner);
}

void Store::RemoveOwner(Owner& owner) {
  queues_.EndDeliveries(owner);
  DropReferences(owner, [](uint64_t, bool) { return true; });
  while (owner.first_block != 0) Free(owner.first_block);
  owners_.Erase(owner);
}

void Store::KeepOnlyLoans(Owner& owner) {
  queues_.EndDeliveries(owner);
  DropReferences(owner, [](uint64_t, bool lent) { return !lent; });
  while (owner.first_block != 0) Free(owner.first_block);
  owners_.MarkDeparted(owner);
}

// This runs for every call that times out, so it walks only the blocks that the owner has gained
// since that call.
void Store::UndoTickets(Owner& owner, const std::set<uint64_t>& tickets) {
  for (uint32_t next = tickets.empty() ? 0 : owner.first_block; next != 0;) {
    const uint32_t slot = std::exchange(next, holdings_[next].next);
    if (holdings_[slot].ticket_bound < *tickets.begin()) break;
    if (tickets.contains(ledger_.Get<BlockRecord>(holdings_[slot].cell).ticket)) Free(slot);
  }
  for (const uint64_t ticket : tickets) {
    for (;;) {
      const auto open = owner.slots_by_ticket.lower_bound({ticket, 0});
      if (open == owner.slots_by_ticket.end() || open->first != ticket) break;
      DropReference(owner, owner.FindReference(open->second, ticket), Departure::kUndone);
    }
    if (const QueuedMessage* message = queues_.FindDelivery(owner, ticket))
      queues_.Return(message->id);
  }
}

Placement Store::Allocate(Owner& owner, uint64_t size, uint64_t alignment, uint64_t ticket,
                          bool may_wait) {
  if (absl::Status room = ledger_.MakeRoom(1); !room.ok()) return {.refusal = std::move(room)};
  const std::optional<Extent> block = heap_.Allocate(size, alignment);
  if (!block) return {};
  if (pages_) {
    if (absl::Status reserved = ReservePages(*block, may_wait); !reserved.ok())
      return {.refusal = std::move(reserved)};
  }
  // After a used block the header is in place already. Writing it again would hide an overrun.
  if (heap_.LeftIsFree(block->slot)) region_.WriteHeader(block->position());
  region_.WriteHeader(block->end());
  RecordSeam();
  if (huge_pages_.CountBlock(block->offset)) [[unlikely]] {
    const Range page = HugePages::PageAround(block->offset);
    if (!pages_ || pages_->HasMemory(page)) huge_pages_.Make(page);
  }

  const uint64_t id = NextId();
  if (block->slot >= holdings_.size()) holdings_.resize(heap_.slots());
  holdings_[block->slot] = {
      .id = id, .cell = ledger_.Add(BlockRecord{block->offset, block->size, id, owner.id, ticket})};
  Link(block->slot, owner, ticket);
  ++version_;
  return {block};
}

void Store::Free(uint32_t slot) {
  CheckHeaders(slot);
  Unlink(slot);
  if (!holdings_[slot].shared) return ReturnToHeap(slot);
  const Transaction atomically(ledger_);
  DropName(slot);
  RecordOwner(slot);
  Settle(slot);
}

Placement Store::Resize(uint32_t slot, uint64_t size, bool may_wait) {
  CheckHeaders(slot);
  const Extent before = heap_.At(slot);
  const std::optional<Extent> block = heap_.Resize(before.offset, size);
  if (!block) return {};
  if (pages_) {
    if (Placement backed = ResizePages(before, *block, may_wait); !backed.block) return backed;
  }
  region_.WriteHeader(block->end());
  RecordSeam();
  auto record = ledger_.Get<BlockRecord>(holdings_[slot].cell);
  record.size = block->size;
  ledger_.Replace(holdings_[slot].cell, record);
  holdings_[slot].owner->bytes += block->size - before.size;
  ++version_;
  return {block};
}

void Store::Transfer(uint32_t slot, Owner& to) {
  Unlink(slot);
  Link(slot, to, /*ticket=*/0);
  RecordOwner(slot);
  Settle(slot);
}

void Store::Link(uint32_t slot, Owner& owner, uint64_t ticket) {
  Holding& holding = holdings_[slot];
  holding.ticket_bound = std::max(ticket, holdings_[owner.first_block].ticket_bound);
  holding.owner = &owner;
  holding.prev = 0;
  holding.next = std::exchange(owner.first_block, slot);
  holdings_[holding.next].prev = slot;
  ++owner.blocks;
  owner.bytes += heap_.At(slot).size;
}

void Store::Unlink(uint32_t slot) {
  Holding& holding = holdings_[slot];
  Owner* owner = std::exchange(holding.owner, nullptr);
  if (owner == nullptr) return;
  (holding.prev == 0 ? owner->first_block : holdings_[holding.prev].next) = holding.next;
  holdings_[holding.next].prev = holding.prev;
  --owner->blocks;
  owner->bytes -= heap_.At(slot).size;
}

void Store::RecordOwner(uint32_t slot) {
  const Holding& holding = holdings_[slot];
  const Extent block = heap_.At(slot);
  ledger_.Replace(holding.cell, BlockRecord{block.offset, block.size, holding.id,
                                            holding.owner ? holding.owner->id : 0});
}

void Store::RecordSeam() {
  if (!seam_ || heap_.HasSeam()) return;
  seam_ = false;
  ledger_.SetFlags(/*seam=*/false, region_.sparse(), identity_);
}

void Store::Settle(uint32_t slot) {
  Holding& holding = holdings_[slot];
  ++version_;
  ShowHolders(slot);
  if (kind(slot) != NameKind::kBlock && share(slot)->readers == 0 && !HasContent(slot))
    DropName(slot);
  if (holding.shared) CountClosing(slot);
  if (holding.shared && !published(slot) && share(slot)->readers + share(slot)->messages == 0) {
    shares_.erase(slot);
    holding.shared = false;
  }
  if (holding.owner != nullptr || holding.shared) return;
  CheckHeaders(slot);
  ReturnToHeap(slot);
}

void Store::FreeUnheld() {
  while (!unsettled_.empty()) {
    for (const uint32_t slot : std::exchange(unsettled_, {})) {
      if (holdings_[slot].cell == 0) continue;
      const Transaction atomically(ledger_);
      Settle(slot);
    }
  }
}

void Store::ReturnToHeap(uint32_t slot) {
  ledger_.Erase(std::exchange(holdings_[slot].cell, 0));
  const Extent block = heap_.At(slot);
  const uint32_t hole = heap_.Free(block.offset);
  if (pages_) MarkPagesIdle(block, hole);
  ++version_;
}

}  // namespace headfirst::server
