#include "server/store.h"

#include "core/status_macros.h"

namespace headfirst::server {

absl::StatusOr<std::unique_ptr<Store>> Store::Open(const Home& home, const Options& options) {
  const uint64_t bytes = options.region_bytes.value_or(kDefaultRegionBytes);
  HF_ASSIGN_OR_RETURN(Heap heap,
                      Heap::Create({bytes, options.policy, options.head_reserve_percent}));
  HF_ASSIGN_OR_RETURN(Region region, Region::Create(home, bytes));
  for (const HeapRow& row : heap.Layout()) region.WriteHeader(row.position());
  return std::unique_ptr<Store>(new Store(home, std::move(region), std::move(heap)));
}

absl::Status Store::CheckFiles() const {
  if (home_.StillHas(kRegionEntry, region_.fd())) return absl::OkStatus();
  return absl::DataLossError(home_.PathOf(kRegionEntry) + " was deleted: restart the daemon");
}

Owner* Store::FindOwner(uint64_t id) {
  const auto found = owners_.find(id);
  return found == owners_.end() ? nullptr : &found->second;
}

Owner* Store::FindDeclared(uint32_t pid) {
  const auto found = declared_.find(pid);
  return found == declared_.end() ? nullptr : found->second;
}

absl::StatusOr<Owner*> Store::AddOwner(Identity identity) {
  const uint64_t id = next_owner_id_++;
  Owner& owner = owners_[id] = {std::move(identity), id};
  if (!owner.attached()) declared_[owner.pid] = &owner;
  return &owner;
}

void Store::DropIfIdle(Owner& owner) {
  if (!owner.attached() && owner.blocks == 0 && owner.references.empty()) RemoveOwner(owner);
}

void Store::RemoveOwner(Owner& owner) {
  while (!owner.references.empty()) DropReference(owner.references.begin()->first, owner);
  while (owner.first_block != 0) Free(owner.first_block);
  if (!owner.attached()) declared_.erase(owner.pid);
  owners_.erase(uint64_t{owner.id});
}

std::optional<Extent> Store::Allocate(Owner& owner, uint64_t size, uint64_t alignment) {
  const std::optional<Extent> block = heap_.Allocate(size, alignment);
  if (!block) return block;
  region_.WriteHeader(block->position());
  region_.WriteHeader(block->end());
  if (block->slot >= holdings_.size()) holdings_.resize(block->slot + 1);
  holdings_[block->slot] = {.id = next_block_id_++};
  Link(block->slot, owner);
  ++version_;
  return block;
}

void Store::Free(uint32_t slot) {
  if (holdings_[slot].shared) DropName(slot);
  Unlink(slot);
  Settle(slot);
}

std::optional<Extent> Store::Resize(uint32_t slot, uint64_t size) {
  const Extent before = heap_.At(slot);
  const std::optional<Extent> block = heap_.Resize(before.offset, size);
  if (!block) return block;
  region_.WriteHeader(block->end());
  holdings_[slot].owner->bytes += block->size - before.size;
  ++version_;
  return block;
}

void Store::Transfer(uint32_t slot, Owner& to) {
  Unlink(slot);
  Link(slot, to);
  Settle(slot);
}

void Store::Link(uint32_t slot, Owner& owner) {
  Holding& holding = holdings_[slot];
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

void Store::Settle(uint32_t slot) {
  Holding& holding = holdings_[slot];
  ++version_;
  if (holding.shared && !published(slot) && share(slot)->readers == 0) {
    shares_.erase(slot);
    holding.shared = false;
  }
  if (holding.owner == nullptr && !holding.shared) heap_.Free(heap_.At(slot).offset);
}

}  // namespace headfirst::server
