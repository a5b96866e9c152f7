// Reads a ledger without changing it, and trusts none of it.
#pragma once

#include <cstddef>
#include <span>
#include <string>
#include <vector>

#include <absl/status/statusor.h>

#include "server/store/ledger/format.h"

namespace headfirst::server::ledger {

template <typename Record>
struct Entry : Record {
  CellId cell = 0;
};

template <typename Record>
struct EntryWithText : Entry<Record> {
  std::string text;
};

// What was committed. Each record is intact; whether they agree is for the store to find out.
struct Contents {
  uint64_t region_bytes = 0;
  uint64_t block_id_ceiling = 0;
  uint64_t next_owner_id = 0;
  uint64_t identity = 0;  // 0 before version 3.
  bool seam = false;
  bool sparse_region = false;
  std::vector<EntryWithText<OwnerRecord>> owners;
  std::vector<Entry<BlockRecord>> blocks;
  std::vector<EntryWithText<NameRecord>> names;
  std::vector<Entry<ReferenceRecord>> references;
  std::vector<EntryWithText<MessageRecord>> messages;
  // For each cell, whether one of the above needs it.
  std::vector<bool> live;
};

// DATA_LOSS with the cause if it is damaged, FAILED_PRECONDITION if its format is a newer one.
// REQUIRES: `file` is aligned to 8.
absl::StatusOr<Contents> Read(std::span<const std::byte> file);

// For a record that is intact, but does not fit the others.
absl::Status Disagrees(CellId cell);

}  // namespace headfirst::server::ledger
