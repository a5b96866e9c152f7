// The store's barriers, locks, queues and pipes: making them, and telling them of those who leave.
#include "server/store/store.h"

namespace headfirst::server {

uint64_t Store::BytesFor(NameKind kind, uint32_t size) {
  if (kind == NameKind::kPipe) return pipe::State::BytesFor(size);
  // Seats beyond the parties are for onlookers, replacements and resizing.
  constexpr size_t kLeastBarrierSeats = 128;
  constexpr size_t kLockSeats = 64;  // They only show who waits.
  if (kind == NameKind::kBarrier) {
    return sync::State::BytesFor(sync::State::kBarrierNotices,
                                 std::max<size_t>(kLeastBarrierSeats, size_t{2} * size));
  }
  return kind == NameKind::kLock ? sync::State::BytesFor(sync::State::kLockNotices, kLockSeats)
                                 : kGranule;
}

uint64_t Store::AlignmentFor(NameKind kind) {
  return kind == NameKind::kPipe ? alignof(pipe::Header) : alignof(sync::Header);
}

pipe::State Store::PipeStateOf(uint32_t slot) const {
  return pipe::State(region_.bytes().subspan(heap_.At(slot).offset, heap_.At(slot).size));
}

sync::State Store::SyncStateOf(uint32_t slot) const {
  const Extent block = heap_.At(slot);
  return {region_.bytes().subspan(block.offset, block.size), kind(slot) == NameKind::kBarrier
                                                                 ? sync::State::kBarrierNotices
                                                                 : sync::State::kLockNotices};
}

bool Store::HasContent(uint32_t slot) const {
  if (kind(slot) == NameKind::kQueue) return queues_.IsNeeded(slot);
  if (kind(slot) == NameKind::kPipe) return WaitsForSecondOwner(PipeStateOf(slot));
  return kind(slot) == NameKind::kLock && (SyncStateOf(slot).word() & sync::kLockHolderGone) != 0;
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
  PipeStateOf(slot).header().holders = share(slot)->holders;
  if (share(slot)->holders == 1) PipeStateOf(slot).WakeAll();
}

std::optional<uint32_t> Store::CreateNamed(NameKind kind, const std::string& name, uint32_t size,
                                           Owner& creator, uint64_t ticket) {
  if (!ledger_.MakeRoom(3 + ledger::Ledger::CellsFor(name.size()))) return std::nullopt;
  const Transaction atomically(ledger_);
  const auto block = Allocate(creator, BytesFor(kind, size), AlignmentFor(kind), ticket);
  if (!block) return std::nullopt;
  std::ranges::fill(region_.bytes().subspan(block->offset, block->size), std::byte{0});
  Publish(block->slot, {.name = name, .kind = kind}, /*keep=*/true, ticket)
      .IgnoreError();  // It has its room.
  if (kind == NameKind::kBarrier || kind == NameKind::kLock)
    Initialize(SyncStateOf(block->slot), creator, size);
  return block->slot;
}

void Store::DeclareDead(Owner& owner) {
  if (names(NameKind::kBarrier) + names(NameKind::kLock) + names(NameKind::kPipe) == 0) return;
  for (const auto& [key, reference] : owner.references)
    LeaveSeat(key.slot, owner, Departure::kDied);
}

void Store::LeaveSeat(uint32_t slot, const Owner& owner, Departure why) {
  if (kind(slot) == NameKind::kBarrier) LeaveBarrier(SyncStateOf(slot), owner, why);
  if (kind(slot) == NameKind::kLock) LeaveLock(SyncStateOf(slot), owner, why);
  if (kind(slot) == NameKind::kPipe) LeavePipe(PipeStateOf(slot), owner, why);
}

}  // namespace headfirst::server
