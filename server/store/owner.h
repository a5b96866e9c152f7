// Whoever holds blocks or references. docs/owners.md explains the two kinds.
#pragma once

#include <cstdint>
#include <map>
#include <set>
#include <string>

#include "server/store/ledger/format.h"

namespace headfirst::server {

// An open block that may not be reused yet.
struct Reference {
  uint64_t ticket = 0;  // Of the call that opened it, or 0.
  ledger::CellId cell = 0;
  bool lent = false;  // Whether it waits for a borrower.
};

// What makes an owner, and never changes.
struct Identity {
  uint32_t pid = 0;
  std::string label;
  // Both are empty for a declared owner.
  std::string secret;
  std::string lock_file;

  bool attached() const { return !secret.empty(); }
};

struct Owner : Identity {
  // By slot.
  using References = std::multimap<uint32_t, Reference>;

  // A `ticket` of 0 matches any.
  References::iterator FindReference(uint32_t slot, uint64_t ticket) {
    for (auto open = references.lower_bound(slot); open != references.end() && open->first == slot;
         ++open) {
      if (ticket == 0 || ticket == open->second.ticket) return open;
    }
    return references.end();
  }

  uint64_t id = 0;
  uint64_t blocks = 0;
  uint64_t bytes = 0;
  uint32_t first_block = 0;  // A slot, or 0. Holding::next leads to the others.
  References references;
  bool departed = false;  // It has ended, and stays only for its loans.
  ledger::CellId cell = 0;
  // Of its last call that changed an owner or a name.
  uint64_t last_ticket = 0;
  // Calls that it has given up lately, and that may still be on their way. They die with their
  // connection, so the ledger need not know.
  std::set<uint64_t> abandoned;
};

// pid 1234 "solver" (attached owner 7)
std::string NameOf(const Owner& owner);

}  // namespace headfirst::server
