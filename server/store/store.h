// Who holds what. The store keeps heap, headers and ledger in step, and each change is in the
// ledger when its method returns. Whether a change is allowed is not its job.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include <absl/container/node_hash_map.h>
#include <absl/functional/function_ref.h>

#include "headfirst/heap.h"
#include "server/options.h"
#include "server/store/kinds.h"
#include "server/store/ledger/ledger.h"
#include "server/store/names.h"
#include "server/store/owners.h"
#include "server/store/parties.h"
#include "server/store/pipes.h"
#include "server/store/queues.h"
#include "server/system/log.h"
#include "server/system/pages.h"
#include "server/system/region.h"

namespace headfirst::server {

// What the store knows of a used block beside its extent.
struct Holding {
  uint64_t id = 0;
  // Null for a block that is kept under its name, or that only its readers still hold.
  Owner* owner = nullptr;
  // No block from this one on has a higher ticket, so undoing a later call can stop here.
  uint64_t ticket_bound = 0;
  // The slots of the owner's other blocks, so that reclaiming them needs no search.
  uint32_t prev = 0;
  uint32_t next = 0;
  ledger::CellId cell = 0;  // 0 once the block is free.
  bool shared = false;      // Whether it has a Share.
};

// What only a block with a name, readers or messages has.
struct Share {
  std::string name;  // Empty once it is unpublished.
  std::string metadata;
  uint64_t length = 0;
  uint64_t readers = 0;
  ledger::CellId cell = 0;  // Of the name.
  bool closing = false;     // Whether only its readers hold it.
  NameKind kind = NameKind::kBlock;
  uint64_t messages = 0;  // That have it among their blocks.
  bool readonly = false;  // The rule for those who open it by its name.
  uint64_t holders = 0;   // Of a pipe: the owners and loans among its readers.
};

// What came of an allocation or a resize. If none of the three is set, the heap has no such gap.
struct Placement {
  std::optional<Extent> block;
  bool pages_pending = false;  // Try again after preparing_pages() and reading_pending().
  absl::Status refusal;        // The ledger, the tmpfs or the memory limit has no room.
};

// Blocks are named by their slot in the heap. A block stays used while it has an owner, a name,
// a reader or a message, and no longer. A barrier, a lock or a queue is a block with a name of that
// kind and no owner, and loses the name when nobody has it open and no message or dead holder's
// mark is in it.
class Store {
 public:
  using Transaction = ledger::Ledger::Transaction;

  // What the directory's ledger records, or a new region if it has none. A ledger that it refuses
  // is left as it is.
  static absl::StatusOr<std::unique_ptr<Store>> Open(const Directory& directory,
                                                     const Options& options);

  const Heap& heap() const { return heap_; }
  const Region& region() const { return region_; }
  uint64_t identity() const { return identity_; }
  // Null unless the region is sparse.
  Pages* pages() { return pages_ ? &*pages_ : nullptr; }
  bool preparing_pages() const { return pages_ && pages_->preparing(); }
  bool reading_pending() const { return pages_ && pages_->reading_pending(); }
  const ledger::Ledger& ledger() const { return ledger_; }
  const Holding& holding(uint32_t slot) const { return holdings_[slot]; }
  std::span<std::byte> bytes(uint32_t slot) const {
    return region_.bytes().subspan(heap_.At(slot).offset, heap_.At(slot).size);
  }
  // The used block at `offset`, if `id` is 0 or its id.
  std::optional<Extent> FindBlock(uint64_t offset, uint64_t id) const {
    const std::optional<Extent> block = heap_.Lookup(offset);
    if (!block || (id != 0 && id != holdings_[block->slot].id)) return std::nullopt;
    return heap_.At(block->slot);  // Copying `block` would go through the stack, and stall.
  }
  // Null unless the block has a name or readers.
  const Share* share(uint32_t slot) const {
    return holdings_[slot].shared ? &shares_.at(slot) : nullptr;
  }
  bool published(uint32_t slot) const { return share(slot) && !share(slot)->name.empty(); }
  Owners& owners() { return owners_; }
  const Owners& owners() const { return owners_; }
  const Names& names() const { return names_; }
  NameKind kind(uint32_t slot) const { return share(slot) ? share(slot)->kind : NameKind::kBlock; }
  size_t references() const { return references_; }
  // The bytes, with headers, of the freed blocks that readers still have open. And the last time
  // that a block became one of those, or that one of those lost a reader.
  uint64_t closing_bytes() const { return closing_bytes_; }
  std::chrono::steady_clock::time_point last_closing() const { return last_closing_; }
  // Grows with every change.
  uint64_t version() const { return version_; }

  // Writes the ledger again if it has been deleted. DATA_LOSS if the region has: clients have that
  // very file mapped, and a deleted file cannot be given a name again.
  absl::Status RestoreFiles();
  // Replaces a ledger that is mostly empty by a smaller one.
  void CompactLedger();
  // The next few changes survive a crash together or not at all.
  Transaction Atomically() { return Transaction(ledger_); }

  // How many overwritten headers were found, and mended, when blocks were freed or resized.
  uint64_t damaged_headers() const { return damaged_headers_; }
  // The used block whose overrun best explains the damage to a row's header.
  std::optional<Extent> Suspect(const HeapRow& damaged) const;

  // Forgets a declared owner that holds nothing.
  void DropIfIdle(Owner& owner);
  // Frees its blocks, closes its references and forgets it.
  void RemoveOwner(Owner& owner);
  // The same, but the owner's loans and its record stay.
  void KeepOnlyLoans(Owner& owner);
  // Frees and closes what the owner's calls with these tickets gained.
  void UndoTickets(Owner& owner, const std::set<uint64_t>& tickets);

  // A caller that `may_wait` is refused while it needs a reading of the memory limit, and should
  // try again after reading_pending().
  Placement Allocate(Owner& owner, uint64_t size, uint64_t alignment, uint64_t ticket,
                     bool may_wait = false);
  // True if blocks of these sizes, as far as they fit in `most_bytes`, need many new pages. They
  // should then be allocated after preparing_pages(). In sparse.cc.
  bool PreparePages(std::span<const uint64_t> sizes, uint64_t alignment, uint64_t most_bytes);
  // Whether a block can be placed and freed again without moving later ones. That would join the
  // two holes of a new region.
  bool CanUndoAllocation() const { return !seam_; }
  // What blocks could still take, of the region and under the memory limit.
  uint64_t unused_bytes() const {
    return std::min(region_.size() - heap_.footprint_bytes(),
                    pages_ ? pages_->BytesAllowed() : UINT64_MAX);
  }
  // Fails if such a block would exceed the memory limit even by itself.
  absl::Status CheckMemoryLimit(uint64_t size, bool may_wait) const;
  // Brings the headers around these blocks into the cache, all at once, ahead of freeing them.
  void Prefetch(std::span<const uint64_t> offsets) const {
    for (const uint64_t offset : offsets) {
      if (const std::optional<Extent> block = heap_.Lookup(offset)) {
        region_.Touch(block->position());
        region_.Touch(block->end());
        __builtin_prefetch(&holdings_[block->slot]);
      }
    }
  }
  // The block loses its owner and its name. Its readers, if any, keep it intact.
  void Free(uint32_t slot);
  Placement Resize(uint32_t slot, uint64_t size, bool may_wait = false);
  void Transfer(uint32_t slot, Owner& to);

  // In sharing.cc.
  // With `keep`, the owner becomes a reader. REQUIRES: neither the block nor the name is published.
  absl::Status Publish(uint32_t slot, Share share, bool keep, uint64_t ticket);
  // REQUIRES, for both: the block is published.
  void Unpublish(uint32_t slot);
  void Take(uint32_t slot, Owner& taker);
  absl::Status AddReference(uint32_t slot, Owner& reader, uint64_t ticket, bool lent = false);
  // False if `reader` does not have the block open under that ticket. 0 matches any.
  bool DropReference(uint32_t slot, Owner& reader, uint64_t ticket);
  void DropReferences(Owner& reader, absl::FunctionRef<bool(uint64_t ticket, bool lent)> which,
                      Departure why = Departure::kLeft);

  // Barriers, locks, queues and pipes, in joining.cc.
  // Makes one, which `creator` has open under `ticket`. `size` is as in Kind.
  Placement CreateNamed(NameKind kind, const std::string& name, uint32_t size, Owner& creator,
                        uint64_t ticket);
  // Marks the owner as dead in its barriers, locks and pipes. Without this, an owner that is
  // removed counts as having closed them.
  void DeclareDead(Owner& owner);

  Queues& queues() { return queues_; }
  const Queues& queues() const { return queues_; }

  // What Queues needs. Blocks and messages have their ids from one series.
  uint64_t NextId() {
    const uint64_t id = next_block_id_++;
    if (id >= block_id_ceiling_) block_id_ceiling_ = ledger_.ReserveBlockIds(id);
    return id;
  }
  // A message has come to hold the block, or has ceased to.
  void AddMessageHold(uint32_t slot);
  void DropMessageHold(uint32_t slot);
  // Notes a block that may have lost its last holder. FreeUnheld frees such blocks afterwards,
  // because that is too many changes for the caller's transaction.
  void CheckLater(uint32_t slot) { unsettled_.push_back(slot); }
  void FreeUnheld();

 private:
  Store(const Directory& directory, Region region, ledger::Ledger ledger, Heap heap)
      : directory_(directory),
        region_(std::move(region)),
        ledger_(std::move(ledger)),
        heap_(std::move(heap)) {}

  // In files.cc.
  static absl::StatusOr<std::unique_ptr<Store>> Create(const Directory& directory,
                                                       const Options& options);
  absl::Status RewriteLedger();
  absl::Status Restore(const ledger::Contents& contents, std::span<const Extent> used);
  absl::Status RestoreShares(const ledger::Contents& contents);

  // Whether it stays although nobody has it open: for a dead holder's mark, or for messages.
  bool HasContent(uint32_t slot) const;
  // For a pipe. Call it while the reference that comes or goes is not among the reader's.
  void CountHolder(uint32_t slot, Owner& reader, bool lent, int change);
  void ShowHolders(uint32_t slot);

  // In sparse.cc. If ReservePages fails, it returns the block to the heap.
  Range WithHeaders(const Extent& block) const;
  absl::Status ReserveAllPages();
  Pages::Plan PlanPages(std::span<const uint64_t> sizes, uint64_t alignment, uint64_t most_bytes);
  absl::Status ReservePages(const Extent& block, bool may_wait);
  // If it fails, the block has its old size again.
  Placement ResizePages(const Extent& before, const Extent& after, bool may_wait);
  void MarkPagesIdle(const Extent& freed, uint32_t hole);

  // Looks at the headers before and after a block. ReportDamage is in headers.cc.
  void CheckHeaders(uint32_t slot) {
    const Extent block = heap_.At(slot);
    if (region_.HeaderIntact(block.position()) && region_.HeaderIntact(block.end())) return;
    ReportDamage(slot);
  }
  void ReportDamage(uint32_t slot);

  void RecordOwner(uint32_t slot);
  void RecordSeam();

  void Link(uint32_t slot, Owner& owner, uint64_t ticket);
  void Unlink(uint32_t slot);
  void LinkReference(Reference::Key key, Owner& reader, Reference reference);
  void DropReference(Owner& reader, Owner::References::iterator reference,
                     Departure why = Departure::kLeft);
  Share& ShareOf(uint32_t slot);
  void DropName(uint32_t slot);
  void CountClosing(uint32_t slot);
  // Returns the block to the heap if nothing holds it any more.
  void Settle(uint32_t slot);
  void ReturnToHeap(uint32_t slot);

  const Directory& directory_;
  Region region_;
  HugePages huge_pages_{region_.bytes()};
  ledger::Ledger ledger_;
  Heap heap_;
  std::optional<Pages> pages_;
  std::vector<Holding> holdings_;  // By slot. No block has slot 0, which absorbs writes.
  absl::node_hash_map<uint32_t, Share> shares_;
  Names names_;
  Queues queues_{*this, ledger_};
  std::vector<uint32_t> unsettled_;  // For FreeUnheld.
  size_t references_ = 0;
  uint64_t closing_bytes_ = 0;
  std::chrono::steady_clock::time_point last_closing_;
  Owners owners_{ledger_};
  uint64_t next_block_id_ = 1;
  uint64_t block_id_ceiling_ = ledger::kIdsAtOnce;
  uint64_t version_ = 1;
  uint64_t identity_ = 0;
  bool seam_ = true;
  uint64_t damaged_headers_ = 0;
  Throttle damage_log_;
};

}  // namespace headfirst::server
