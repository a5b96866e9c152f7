// The owners, and their records in the ledger. What they hold is the Store's to keep.
#pragma once

#include <map>
#include <set>
#include <vector>

#include <absl/container/flat_hash_map.h>

#include "server/store/ledger/ledger.h"
#include "server/store/owner.h"

namespace headfirst::server {

// An Owner stays at its address until it is erased.
class Owners {
 public:
  explicit Owners(ledger::Ledger& ledger) : ledger_(ledger) {}

  const std::map<uint64_t, Owner>& all() const { return owners_; }
  size_t size() const { return owners_.size(); }
  size_t declared() const { return declared_.size(); }
  uint64_t next_id() const { return next_id_; }

  // These two give null if there is none.
  Owner* Find(uint64_t id) {
    const auto found = by_id_.find(id);
    return found == by_id_.end() ? nullptr : found->second;
  }
  const Owner* Find(uint64_t id) const { return const_cast<Owners*>(this)->Find(id); }
  Owner* FindDeclared(uint32_t pid);
  std::vector<Owner*> WithPid(uint32_t pid);

  absl::StatusOr<Owner*> Add(Identity identity);
  void SetPid(Owner& owner, uint32_t pid);
  absl::Status SetLabel(Owner& owner, const std::string& label);
  void SetLastTicket(Owner& owner, uint64_t ticket);

  // The rest is for the Store.
  void MarkDeparted(Owner& owner);
  // REQUIRES: it holds nothing.
  void Erase(Owner& owner);
  absl::Status Restore(const ledger::Contents& contents);
  void CopyTo(ledger::Ledger& draft, ledger::Moves& moves);

 private:
  Owner& Insert(Identity identity, uint64_t id, ledger::CellId cell);
  void Record(const Owner& owner);

  ledger::Ledger& ledger_;
  std::map<uint64_t, Owner> owners_;
  absl::flat_hash_map<uint64_t, Owner*> by_id_;  // Every call looks one up.
  absl::flat_hash_map<uint32_t, Owner*> declared_;
  std::set<std::pair<uint32_t, uint64_t>> by_pid_;
  uint64_t next_id_ = 1;
};

}  // namespace headfirst::server
