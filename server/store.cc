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

Owner* Store::FindDeclared(uint32_t pid) {
  const auto found = declared_.find(pid);
  return found == declared_.end() ? nullptr : found->second;
}

Owner& Store::AddOwner(uint32_t pid, const std::string& label) {
  const uint64_t id = next_owner_id_++;
  return *(declared_[pid] = &(owners_[id] = {id, pid, label}));
}

void Store::DropIfIdle(Owner& owner) {
  if (owner.blocks != 0) return;
  declared_.erase(owner.pid);
  owners_.erase(uint64_t{owner.id});
}

std::optional<Extent> Store::Allocate(Owner& owner, uint64_t size, uint64_t alignment) {
  const std::optional<Extent> block = heap_.Allocate(size, alignment);
  if (!block) return block;
  region_.WriteHeader(block->position());
  region_.WriteHeader(block->end());
  if (block->slot >= holdings_.size()) holdings_.resize(block->slot + 1);
  holdings_[block->slot] = {next_block_id_++, &owner};
  ++owner.blocks;
  owner.bytes += block->size;
  ++version_;
  return block;
}

void Store::Free(const Extent& block) {
  Owner& owner = *holdings_[block.slot].owner;
  --owner.blocks;
  owner.bytes -= block.size;
  heap_.Free(block.offset);
  ++version_;
  DropIfIdle(owner);
}

}  // namespace headfirst::server
