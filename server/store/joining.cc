// The store's barriers, locks and queues: making them, and telling them of those who leave.
#include "server/store/store.h"

namespace headfirst::server {

uint64_t Store::BytesFor(NameKind kind, uint32_t parties) {
  // Seats beyond the parties are for onlookers, replacements and resizing.
  constexpr size_t kLeastBarrierSeats = 128;
  constexpr size_t kLockSeats = 64;  // They only show who waits.
  if (kind == NameKind::kBarrier) {
    return sync::State::BytesFor(sync::State::kBarrierNotices,
                                 std::max<size_t>(kLeastBarrierSeats, size_t{2} * parties));
  }
  return kind == NameKind::kLock ? sync::State::BytesFor(sync::State::kLockNotices, kLockSeats)
                                 : kGranule;
}

sync::State Store::SyncStateOf(uint32_t slot) const {
  const Extent block = heap_.At(slot);
  return {region_.bytes().subspan(block.offset, block.size), kind(slot) == NameKind::kBarrier
                                                                 ? sync::State::kBarrierNotices
                                                                 : sync::State::kLockNotices};
}

bool Store::IsAbandonedLock(uint32_t slot) const {
  return kind(slot) == NameKind::kLock && (SyncStateOf(slot).word() & sync::kLockHolderGone) != 0;
}

std::optional<uint32_t> Store::CreateNamed(NameKind kind, const std::string& name, uint32_t parties,
                                           Owner& creator, uint64_t ticket) {
  if (!ledger_.MakeRoom(3 + ledger::Ledger::CellsFor(name.size()))) return std::nullopt;
  const Transaction atomically(ledger_);
  const auto block = Allocate(creator, BytesFor(kind, parties), alignof(sync::Header), ticket);
  if (!block) return std::nullopt;
  std::ranges::fill(region_.bytes().subspan(block->offset, block->size), std::byte{0});
  Publish(block->slot, {.name = name, .kind = kind}, /*keep=*/true, ticket)
      .IgnoreError();  // It has its room.
  if (kind != NameKind::kQueue) Initialize(SyncStateOf(block->slot), creator, parties);
  return block->slot;
}

void Store::DeclareDead(Owner& owner) {
  if (names(NameKind::kBarrier) + names(NameKind::kLock) == 0) return;
  for (const auto& [key, reference] : owner.references)
    LeaveSeat(key.slot, owner, Departure::kDied);
}

void Store::LeaveSeat(uint32_t slot, const Owner& owner, Departure why) {
  if (kind(slot) == NameKind::kBarrier) LeaveBarrier(SyncStateOf(slot), owner, why);
  if (kind(slot) == NameKind::kLock) LeaveLock(SyncStateOf(slot), owner, why);
}

}  // namespace headfirst::server
