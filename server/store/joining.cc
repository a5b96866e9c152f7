// The store's barriers, locks, queues and pipes: making them, and telling them of those who leave.
#include "server/store/store.h"

namespace headfirst::server {

bool Store::HasContent(uint32_t slot) const {
  return kind(slot) == NameKind::kQueue ? queues_.IsNeeded(slot)
                                        : KindOf(kind(slot)).has_content(bytes(slot));
}

void Store::CountHolder(uint32_t slot, Owner& reader, bool lent, int change) {
  if (kind(slot) != NameKind::kPipe) return;
  for (auto open = reader.FindReference(slot, 0);
       !lent && open != reader.references.end() && open->first.slot == slot; ++open) {
    if (!open->second.lent) return;
  }
  ShareOf(slot).holders += change;
}

void Store::ShowHolders(uint32_t slot) {
  if (kind(slot) != NameKind::kPipe) return;
  const pipe::State state(bytes(slot));
  state.header().holders = share(slot)->holders;
  if (share(slot)->holders == 1) state.WakeAll();
}

Placement Store::CreateNamed(NameKind kind, const std::string& name, uint32_t size, Owner& creator,
                             uint64_t ticket) {
  if (absl::Status room = ledger_.MakeRoom(3 + ledger::Ledger::CellsFor(name.size())); !room.ok())
    return {.refusal = std::move(room)};
  const Transaction atomically(ledger_);
  Placement placed =
      Allocate(creator, KindOf(kind).block_bytes(size), KindOf(kind).alignment, ticket);
  if (!placed.block) return placed;
  KindOf(kind).initialize(bytes(placed.block->slot), creator, size);
  Publish(placed.block->slot, {.name = name, .kind = kind}, /*keep=*/true, ticket)
      .IgnoreError();  // MakeRoom has succeeded.
  return placed;
}

void Store::DeclareDead(Owner& owner) {
  if (names_.others().size() == names_.count(NameKind::kQueue)) return;
  for (const auto& [key, reference] : owner.references)
    KindOf(kind(key.slot)).leave(bytes(key.slot), owner, Departure::kDied);
}

}  // namespace headfirst::server
