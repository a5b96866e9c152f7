// The store's files: making them, restoring from them, and keeping the ledger small.
#include <absl/cleanup/cleanup.h>
#include <absl/strings/str_cat.h>
#include <absl/time/clock.h>

#include "core/support/random.h"
#include "core/support/status_macros.h"
#include "core/support/text.h"
#include "headfirst/size.h"
#include "server/store/store.h"
#include "server/system/process_limits.h"

namespace headfirst::server {
namespace {

using ledger::Contents;
using ledger::Disagrees;
using ledger::Ledger;

absl::Status Refuse(const Directory& directory, const absl::Status& why) {
  const std::string path = Printable(directory.PathOf(kLedgerEntry));
  constexpr const char* kFresh = "discard its blocks and start over with --fresh";
  if (absl::IsFailedPrecondition(why)) {
    return absl::FailedPreconditionError(
        absl::StrCat(path, " is from a newer headfirstd: ", why.message(),
                     "; nothing was changed: run that one, or ", kFresh));
  }
  if (!absl::IsDataLoss(why) && !absl::IsInvalidArgument(why)) return why;
  return absl::DataLossError(
      absl::StrCat(path, " is damaged: ", why.message(), "; nothing was changed: ", kFresh));
}

// A region's identity is above any inode number that a tmpfs is likely to give, and a double holds
// it exactly.
uint64_t NewIdentity() { return uint64_t{1} << 40 | RandomBits(40); }

HeapOptions HeapOptionsFor(const Options& options, uint64_t bytes, bool sparse) {
  // A sparse region's head hardly ever runs out, so it would keep taking new pages. Best fit reuses
  // pages that have memory already.
  const int usual = sparse ? 100 : HeapOptions().head_reserve_percent;
  return {bytes, options.policy, options.head_reserve_percent.value_or(usual)};
}

absl::Status CheckSameSize(const Directory& directory, const Options& options,
                           const Contents& contents) {
  const uint64_t bytes = contents.region_bytes;
  const std::optional<uint64_t> asked =
      options.auto_size ? options.max_bytes : options.region_bytes;
  if (!options.auto_size && !asked) return absl::OkStatus();
  if (options.auto_size == contents.sparse_region && asked.value_or(bytes) == bytes)
    return absl::OkStatus();
  return absl::FailedPreconditionError(absl::StrCat(
      "--size is ", options.auto_size ? "auto" : "",
      options.auto_size && asked ? " with a --max-size of " : "",
      asked ? absl::StrCat(*asked, " bytes") : "", ", but ",
      Printable(directory.PathOf(kLedgerEntry)), " is of a ",
      contents.sparse_region ? "sparse " : "", "region of ", bytes, " (", FormatSize(bytes),
      "); nothing was changed: leave --size out, or discard its blocks with --fresh"));
}

}  // namespace

absl::StatusOr<std::unique_ptr<Store>> Store::Open(const Directory& directory,
                                                   const Options& options) {
  if (options.fresh) return Create(directory, options);
  Contents contents;
  absl::StatusOr<Ledger> ledger = Ledger::Open(directory, contents);
  if (absl::IsNotFound(ledger.status())) return Create(directory, options);
  if (!ledger.ok()) return Refuse(directory, ledger.status());

  const uint64_t bytes = contents.region_bytes;
  HF_RETURN_IF_ERROR(CheckSameSize(directory, options, contents));
  std::ranges::sort(contents.blocks, {}, &ledger::BlockRecord::offset);
  std::vector<Extent> used;
  used.reserve(contents.blocks.size());
  for (const auto& block : contents.blocks) used.push_back({block.offset, block.size});
  absl::StatusOr<Heap> heap =
      Heap::Restore(HeapOptionsFor(options, bytes, contents.sparse_region), used, contents.seam);
  if (!heap.ok()) return Refuse(directory, heap.status());
  absl::StatusOr<Region> region = Region::Open(directory, bytes, contents.sparse_region);
  if (absl::IsNotFound(region.status())) {
    return absl::DataLossError(Printable(directory.PathOf(kRegionEntry)) +
                               " was deleted, but its ledger was not: start over with --fresh");
  }
  HF_RETURN_IF_ERROR(region.status());

  std::unique_ptr<Store> store(
      new Store(directory, *std::move(region), *std::move(ledger), *std::move(heap)));
  if (absl::Status agreed = store->Restore(contents, used); !agreed.ok()) {
    return Refuse(directory, agreed);
  }
  if (contents.sparse_region) HF_RETURN_IF_ERROR(store->ReserveAllPages());
  store->ledger_.Resume(contents);
  store->identity_ = contents.identity != 0 ? contents.identity : NewIdentity();
  store->ledger_.SetFlags(contents.seam, contents.sparse_region, store->identity_);
  store->FreeUnheld();
  for (auto next = store->owners_.all().begin(); next != store->owners_.all().end();) {
    store->DropIfIdle(*store->owners_.Find((next++)->first));
  }
  return store;
}

// The old ledger is removed first and the new one installed last, so that a crash never leaves a
// ledger beside the wrong region.
absl::StatusOr<std::unique_ptr<Store>> Store::Create(const Directory& directory,
                                                     const Options& options) {
  const bool sparse = options.auto_size;
  const uint64_t bytes = sparse ? options.max_bytes.value_or(std::min(
                                      kMaxRegionBytes, LargestRegionWithinLimits(directory.fd())))
                                : options.region_bytes.value_or(kDefaultRegionBytes);
  HF_ASSIGN_OR_RETURN(Heap heap, Heap::Create(HeapOptionsFor(options, bytes, sparse)));
  directory.Remove(kLedgerEntry);
  absl::Cleanup remove_files = [&] {
    directory.Remove(kRegionEntry);
    directory.Remove(kLedgerDraftEntry);
  };
  HF_ASSIGN_OR_RETURN(Region region, Region::Create(directory, bytes, sparse));
  HF_ASSIGN_OR_RETURN(Ledger ledger, Ledger::Draft(directory, bytes, 0));
  std::unique_ptr<Store> store(
      new Store(directory, std::move(region), std::move(ledger), std::move(heap)));
  if (sparse) HF_RETURN_IF_ERROR(store->ReserveAllPages());
  for (const HeapRow& row : store->heap_.Layout()) store->region_.WriteHeader(row.position());
  store->identity_ = NewIdentity();
  store->ledger_.SetFlags(/*seam=*/true, sparse, store->identity_);
  HF_RETURN_IF_ERROR(store->ledger_.Install());
  std::move(remove_files).Cancel();
  return store;
}

absl::Status Store::Restore(const Contents& contents, std::span<const Extent> used) {
  next_block_id_ = block_id_ceiling_ = contents.block_id_ceiling;
  version_ = absl::ToUnixMicros(absl::Now());  // Above any of an earlier daemon.
  seam_ = contents.seam;
  holdings_.resize(heap_.slots());

  HF_RETURN_IF_ERROR(owners_.Restore(contents));
  for (size_t i = 0; i < used.size(); ++i) {
    const auto& entry = contents.blocks[i];
    Owner* owner = owners_.Find(entry.owner_id);
    if (entry.id == 0 || entry.id >= next_block_id_ || (entry.owner_id != 0 && !owner)) {
      return Disagrees(entry.cell);
    }
    holdings_[used[i].slot] = {.id = entry.id, .cell = entry.cell};
    if (owner != nullptr) Link(used[i].slot, *owner, entry.ticket);
  }
  HF_RETURN_IF_ERROR(RestoreShares(contents));
  HF_RETURN_IF_ERROR(queues_.Restore(contents));
  // A message is erased before the blocks that only it held, so a kill may have left such blocks.
  for (const Extent& block : used) {
    if (holdings_[block.slot].owner == nullptr) unsettled_.push_back(block.slot);
  }
  return absl::OkStatus();
}

absl::Status Store::RestoreShares(const Contents& contents) {
  for (const auto& entry : contents.names) {
    const std::optional<Extent> block = heap_.Lookup(entry.offset);
    const std::string name = entry.text.substr(0, entry.name_bytes);
    if (!block || entry.length > block->size || name.empty() || !IsUtf8(name) ||
        entry.kind > NameKind::kPipe || block->size < KindOf(entry.kind).block_bytes(0) ||
        block->offset % KindOf(entry.kind).alignment != 0 || published(block->slot) ||
        names_.Find(name)) {
      return Disagrees(entry.cell);
    }
    ShareOf(block->slot) = {.name = name,
                            .metadata = entry.text.substr(name.size()),
                            .length = entry.length,
                            .cell = entry.cell,
                            .kind = entry.kind,
                            .readonly = entry.readonly != 0};
    names_.Add(name, entry.kind, block->slot);
    if (entry.kind == NameKind::kQueue)
      queues_.Add(block->slot, {entry.maxsize, entry.max_deliveries});
  }
  for (const auto& entry : contents.references) {
    const std::optional<Extent> block = heap_.Lookup(entry.offset);
    Owner* reader = owners_.Find(entry.owner_id);
    if (!block || reader == nullptr) return Disagrees(entry.cell);
    LinkReference({block->slot, entry.ticket}, *reader, {entry.cell, entry.lent != 0});
  }
  return absl::OkStatus();
}

void Store::CompactLedger() {
  // If the tmpfs is too full for it, the old ledger still serves.
  if (ledger_.sparse() && RestoreFiles().ok()) RewriteLedger().IgnoreError();
}

absl::Status Store::RewriteLedger() {
  absl::StatusOr<Ledger> draft = Ledger::Draft(directory_, region_.size(), ledger_.used_cells());
  HF_RETURN_IF_ERROR(draft.status());
  draft->ReserveBlockIds(block_id_ceiling_ - 1);
  draft->SetFlags(seam_, region_.sparse(), identity_);

  ledger::Moves moves;
  const auto move = [&](ledger::CellId& cell, const auto& record) {
    moves.emplace_back(&cell, draft->Add(record));
  };
  owners_.CopyTo(*draft, moves);
  for (Holding& holding : holdings_) {
    if (holding.cell != 0) move(holding.cell, ledger_.Get<ledger::BlockRecord>(holding.cell));
  }
  for (auto& [slot, share] : shares_) {
    if (share.name.empty()) continue;
    auto record = ledger_.Get<ledger::NameRecord>(share.cell);
    record.name_and_metadata = draft->AddText(share.name + share.metadata);
    move(share.cell, record);
  }
  queues_.CopyTo(*draft, moves);
  HF_RETURN_IF_ERROR(draft->Install());
  for (const auto& [cell, place] : moves) *cell = place;
  ledger_ = *std::move(draft);
  return absl::OkStatus();
}

absl::Status Store::RestoreFiles() {
  if (!directory_.StillHas(kRegionEntry, region_.fd())) {
    return absl::DataLossError(absl::StrCat(
        directory_.PathOf(kRegionEntry), " was deleted (by systemd's RemoveIPC, perhaps): let the ",
        "clients finish, then restart the daemon"));
  }
  if (!directory_.StillHas(kLedgerEntry, ledger_.fd())) {
    HF_RETURN_IF_ERROR(RewriteLedger());
    directory_.LogRestored(kLedgerEntry);
  }
  // If a client has truncated the region, those bytes are lost, but others should not get SIGBUS.
  if (!pages_) return directory_.Reserve(region_.fd(), kRegionEntry, region_.size());
  return region_.GrowBack() ? ReserveAllPages() : absl::OkStatus();
}

}  // namespace headfirst::server
