#include "server/store/ledger/ledger.h"

#include <cstdio>

#include <absl/strings/str_cat.h>

#include "core/support/status_macros.h"
#include "core/support/text.h"
#include "server/system/process_limits.h"

namespace headfirst::server::ledger {

absl::StatusOr<Ledger> Ledger::Draft(const Directory& directory, uint64_t region_bytes,
                                     size_t cells) {
  HF_ASSIGN_OR_RETURN(UniqueFd file, directory.Create(kLedgerDraftEntry, Audience::kDaemon));
  Ledger ledger(directory, std::move(file));
  if (absl::Status made = ledger.Extend(cells + kLeastGrowth); !made.ok()) {
    directory.Remove(kLedgerDraftEntry);
    return made;
  }
  ledger.header() = {.magic = kMagic,
                     .version = kFormatVersion,
                     .region_bytes = Seal(region_bytes),
                     .cells = Seal(ledger.size_),
                     .id_batches = Seal(1),
                     .next_owner_id = Seal(1),
                     .flags = Seal(kSeamFlag),
                     .undos = Seal(0)};
  return ledger;
}

absl::Status Ledger::Install() {
  if (renameat(directory_->fd(), kLedgerDraftEntry, directory_->fd(), kLedgerEntry) == 0) {
    return absl::OkStatus();
  }
  return absl::ErrnoToStatus(errno, "cannot write " + Printable(directory_->PathOf(kLedgerEntry)));
}

absl::StatusOr<Ledger> Ledger::Open(const Directory& directory, Contents& contents) {
  HF_ASSIGN_OR_RETURN(UniqueFd file, directory.Open(kLedgerEntry, Audience::kDaemon));
  Ledger ledger(directory, std::move(file));
  const uint64_t bytes = FileSize(ledger.fd());
  if (bytes == 0) return absl::DataLossError("it is empty");
  ledger.mapping_ = MapShared(ledger.fd(), bytes);
  if (ledger.mapping_ == nullptr) return absl::ErrnoToStatus(errno, "cannot map the ledger");
  HF_ASSIGN_OR_RETURN(contents, Read({ledger.mapping_.get(), bytes}));
  return ledger;
}

void Ledger::Resume(const Contents& contents) {
  // Each version only adds to the one before, so this one store is the whole migration.
  Put(header().version, kFormatVersion);
  for (size_t i = *Unseal(header().undos); i-- > 0;) {
    cells()[header().journal[i].place] = header().journal[i].before;
  }
  Put(header().undos, Seal(0));
  size_ = contents.live.size();
  for (auto place = static_cast<CellId>(size_); --place > 0;) {
    if (contents.live[place]) continue;
    Clear(place);  // It may be text whose record was not yet written, or already erased.
    spare_.push_back(place);
  }
  directory_->Remove(kLedgerDraftEntry);
}

Text Ledger::AddText(absl::string_view bytes) {
  Text text = {.length = static_cast<uint32_t>(bytes.size())};
  for (size_t part = CellsFor(bytes.size()); part-- > 0;) {
    TextRecord record = {.next = text.first};
    bytes.copy(record.bytes.data(), record.bytes.size(), part * record.bytes.size());
    text.first = TakeSpare();
    Write(text.first, record);
  }
  return text;
}

void Ledger::EraseText(Text text) {
  const Transaction until_the_record_is_gone(*this);
  for (CellId place = text.first; place != 0;
       place = static_cast<CellId>(Get<TextRecord>(place).next)) {
    erased_.push_back(place);
  }
}

uint64_t Ledger::ReserveBlockIds(uint64_t id) {
  const uint64_t batches = id / kIdsAtOnce + 1;
  Put(header().id_batches, Seal(batches));
  return batches * kIdsAtOnce;
}

void Ledger::Journal(CellId place) {
  header().journal.at(undos_) = {place, cells()[place]};
  Put(header().undos, Seal(++undos_));
}

void Ledger::Commit() {
  undos_ = 0;
  Put(header().undos, Seal(0));
  for (const CellId place : erased_) {
    Clear(place);
    spare_.push_back(place);
  }
  erased_.clear();
}

absl::Status Ledger::Grow(size_t cells) {
  if (Extend(std::max({cells, kLeastGrowth, size_ / 8})).ok()) return absl::OkStatus();
  const absl::Status least = Extend(cells - spare_.size());
  if (least.ok()) return absl::OkStatus();
  return absl::ResourceExhaustedError(
      absl::StrCat("the ledger cannot grow to record this: ", least.message()));
}

absl::Status Ledger::Extend(size_t cells) {
  const size_t size = size_ + cells;
  if (size > UINT32_MAX) return absl::ResourceExhaustedError("it has its most records: free some");
  const size_t new_bytes = sizeof(Header) + size * sizeof(Cell);
  // The heap's tables double as the ledger grows, and the daemon exits if they cannot. So check for
  // their addresses here, where the request can still be refused.
  HF_RETURN_IF_ERROR(CheckSpareAddresses(4 * new_bytes));
  HF_RETURN_IF_ERROR(directory_->Reserve(fd(), kLedgerEntry, new_bytes));
  if (!Remap(mapping_, fd(), new_bytes)) return absl::ErrnoToStatus(errno, "cannot map the ledger");
  for (auto place = static_cast<CellId>(size); place-- > size_;) {
    Clear(place);
    if (place != 0) spare_.push_back(place);
  }
  size_ = size;
  Put(header().cells, Seal(size));
  return absl::OkStatus();
}

}  // namespace headfirst::server::ledger
