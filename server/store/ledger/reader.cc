#include "server/store/ledger/reader.h"

#include <absl/strings/str_cat.h>

#include "core/support/status_macros.h"

namespace headfirst::server::ledger {
namespace {

absl::Status BadCell(uint64_t place, const char* why) {
  return absl::DataLossError(absl::StrCat("cell ", place, " ", why));
}

// The cells as they were before any transaction that a crash left open.
class CommittedCells {
 public:
  CommittedCells(std::span<const Cell> cells, std::span<const Undo> undos)
      : cells_(cells), undos_(undos) {}

  size_t size() const { return cells_.size(); }

  const Cell& operator[](uint64_t place) const {
    for (const Undo& undo : undos_) {
      if (undo.place == place) return undo.before;
    }
    return cells_[place];
  }

 private:
  std::span<const Cell> cells_;
  std::span<const Undo> undos_;
};

template <typename Record>
Entry<Record> EntryAt(const CommittedCells& cells, CellId place) {
  return {std::bit_cast<Record>(cells[place].words), place};
}

absl::StatusOr<std::string> ReadText(const CommittedCells& cells, Text text,
                                     std::vector<bool>& live) {
  std::string bytes;
  uint64_t place = text.first;
  while (bytes.size() < text.length) {
    if (place >= cells.size() || cells[place].kind() != Kind::kText || live[place]) {
      return BadCell(place, "does not hold the text that another refers to");
    }
    live[place] = true;
    const auto part = std::bit_cast<TextRecord>(cells[place].words);
    bytes.append(part.bytes.data(), std::min(part.bytes.size(), text.length - bytes.size()));
    place = part.next;
  }
  if (place != 0) return BadCell(text.first, "starts a text that is longer than stated");
  return bytes;
}

absl::Status ReadCell(const CommittedCells& cells, CellId place, Contents& contents) {
  const Cell& cell = cells[place];
  if (cell.tag != TagOf(place, cell.kind(), cell.words)) {
    return BadCell(place, "fails its checksum");
  }
  if (place == 0 && cell.kind() != Kind::kEmpty) return BadCell(place, "is not empty");
  switch (cell.kind()) {
    case Kind::kEmpty:
    case Kind::kText:
      return absl::OkStatus();
    case Kind::kBlock:
      contents.blocks.push_back(EntryAt<BlockRecord>(cells, place));
      break;
    case Kind::kReference:
      contents.references.push_back(EntryAt<ReferenceRecord>(cells, place));
      break;
    case Kind::kOwner:
      contents.owners.push_back({EntryAt<OwnerRecord>(cells, place)});
      break;
    case Kind::kName:
      contents.names.push_back({EntryAt<NameRecord>(cells, place)});
      break;
    case Kind::kMessage:
      contents.messages.push_back({EntryAt<MessageRecord>(cells, place)});
      break;
    default:
      return BadCell(place, "is of no known kind");
  }
  contents.live[place] = true;
  return absl::OkStatus();
}

absl::StatusOr<CommittedCells> ReadHeader(std::span<const std::byte> file, Contents& contents) {
  const auto* header = reinterpret_cast<const Header*>(file.data());
  if (file.size() < offsetof(Header, region_bytes) || header->magic != kMagic) {
    return absl::DataLossError("it does not begin as a ledger does");
  }
  if (header->version > kFormatVersion) {
    return absl::FailedPreconditionError(absl::StrCat("its format version is ", header->version,
                                                      " and this daemon knows up to ",
                                                      kFormatVersion));
  }
  if (file.size() < sizeof(Header)) return absl::DataLossError("it is cut short");

  bool intact = header->version != 0;
  const auto unseal = [&](Sealed word) {
    intact &= Unseal(word).has_value();
    return Unseal(word).value_or(0);
  };
  contents.region_bytes = unseal(header->region_bytes);
  contents.block_id_ceiling = unseal(header->id_batches) * kIdsAtOnce;
  contents.next_owner_id = unseal(header->next_owner_id);
  contents.seam = (unseal(header->flags) & kSeamFlag) != 0;
  contents.sparse_region = (unseal(header->flags) & kSparseFlag) != 0;
  contents.identity = unseal(header->flags) >> kIdentityShift;
  const uint64_t cells = unseal(header->cells);
  const uint64_t undos = unseal(header->undos);
  if (!intact || cells == 0 || cells > UINT32_MAX || undos > header->journal.size() ||
      contents.block_id_ceiling == 0 || contents.next_owner_id == 0) {
    return absl::DataLossError("its header fails its checksum");
  }
  if (cells > (file.size() - sizeof(Header)) / sizeof(Cell)) {
    return absl::DataLossError("it is cut short");
  }
  const auto journal = std::span(header->journal).first(undos);
  for (const Undo& undo : journal) {
    if (undo.place >= cells) return BadCell(undo.place, "is in the journal but not in the file");
  }
  return CommittedCells({reinterpret_cast<const Cell*>(header + 1), cells}, journal);
}

}  // namespace

absl::Status Disagrees(CellId cell) { return BadCell(cell, "disagrees with the others"); }

absl::StatusOr<Contents> Read(std::span<const std::byte> file) {
  Contents contents;
  HF_ASSIGN_OR_RETURN(const CommittedCells cells, ReadHeader(file, contents));
  contents.live.resize(cells.size());
  contents.blocks.reserve(cells.size());
  for (CellId place = 0; place < cells.size(); ++place) {
    HF_RETURN_IF_ERROR(ReadCell(cells, place, contents));
  }
  for (auto& owner : contents.owners) {
    HF_ASSIGN_OR_RETURN(owner.text, ReadText(cells, owner.identity, contents.live));
  }
  for (auto& name : contents.names) {
    HF_ASSIGN_OR_RETURN(name.text, ReadText(cells, name.name_and_metadata, contents.live));
  }
  for (auto& message : contents.messages) {
    HF_ASSIGN_OR_RETURN(message.text, ReadText(cells, message.content, contents.live));
  }
  return contents;
}

}  // namespace headfirst::server::ledger
