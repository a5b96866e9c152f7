// Whoever holds blocks or references. docs/sharing.md explains the two kinds.
#pragma once

#include <cstdint>
#include <map>
#include <set>
#include <string>

#include <absl/container/btree_set.h>

#include "server/store/ledger/format.h"

namespace headfirst::server {

// An open block that may not be reused yet.
struct Reference {
  struct Key {
    uint32_t slot = 0;
    uint64_t ticket = 0;  // Of the call that opened it, or 0.
    auto operator<=>(const Key&) const = default;
  };

  ledger::CellId cell = 0;
  bool lent = false;  // Whether it waits for a borrower.
};

// An owner's identity. Only the PID and the label may change: an owner that is attached before a
// fork learns them afterwards.
struct Identity {
  uint32_t pid = 0;
  std::string label;
  // Both are empty for a declared owner.
  std::string secret;
  std::string lock_file;

  bool attached() const { return !secret.empty(); }
};

struct Owner : Identity {
  using References = std::multimap<Reference::Key, Reference>;

  // A `ticket` of 0 matches any.
  References::iterator FindReference(uint32_t slot, uint64_t ticket) {
    const auto open = references.lower_bound({slot, ticket});
    const bool found = open != references.end() && open->first.slot == slot &&
                       (ticket == 0 || ticket == open->first.ticket);
    return found ? open : references.end();
  }
  bool HasOpen(uint32_t slot) { return FindReference(slot, 0) != references.end(); }

  uint64_t id = 0;
  uint64_t blocks = 0;
  uint64_t bytes = 0;
  uint32_t first_block = 0;  // A slot, or 0. Holding::next leads to the others.
  References references;
  absl::btree_multiset<std::pair<uint64_t, uint32_t>> slots_by_ticket;  // Of its references.
  uint64_t queued_bytes = 0;  // Of the blocks in its messages that are not finished.
  // The tickets and ids of the messages that it got.
  std::set<std::pair<uint64_t, uint64_t>> deliveries;
  bool departed = false;   // It has ended, and stays only for its loans.
  bool preempted = false;  // The jobs that it leaves unfinished do not count as delivered.
  ledger::CellId cell = 0;
  // Of its last call that changed an owner or a name.
  uint64_t last_ticket = 0;
  // The tickets of calls that it has given up lately, and that may still arrive. Such calls end
  // with their connection, so the ledger need not record them.
  std::set<uint64_t> abandoned;
};

// pid 1234 "solver" (attached owner 7)
std::string NameOf(const Owner& owner);

}  // namespace headfirst::server
