// Which block has each name.
#pragma once

#include <array>
#include <optional>
#include <string>

#include <absl/container/btree_map.h>

#include "server/store/ledger/format.h"

namespace headfirst::server {

class Names {
 public:
  using Slots = absl::btree_map<std::string, uint32_t>;

  // Published blocks are kept apart from the barriers, locks, queues and pipes, so that listing
  // either costs the same however many there are of the other.
  const Slots& blocks() const { return blocks_; }
  const Slots& others() const { return others_; }
  size_t size() const { return blocks_.size() + others_.size(); }
  size_t count(ledger::NameKind kind) const { return counts_[static_cast<size_t>(kind)]; }

  std::optional<uint32_t> Find(const std::string& name) const {
    for (const Slots* slots : {&others_, &blocks_}) {
      if (const auto found = slots->find(name); found != slots->end()) return found->second;
    }
    return std::nullopt;
  }
  // The slot of the first name that sorts after this one, of any kind.
  std::optional<uint32_t> After(const std::string& name) const {
    const auto block = blocks_.upper_bound(name);
    const auto other = others_.upper_bound(name);
    if (block != blocks_.end() && (other == others_.end() || block->first < other->first))
      return block->second;
    return other == others_.end() ? std::nullopt : std::optional(other->second);
  }

  // REQUIRES: the name is free.
  void Add(const std::string& name, ledger::NameKind kind, uint32_t slot) {
    SlotsOf(kind).emplace(name, slot);
    ++counts_[static_cast<size_t>(kind)];
  }
  void Remove(const std::string& name, ledger::NameKind kind) {
    SlotsOf(kind).erase(name);
    --counts_[static_cast<size_t>(kind)];
  }

 private:
  Slots& SlotsOf(ledger::NameKind kind) {
    return kind == ledger::NameKind::kBlock ? blocks_ : others_;
  }

  Slots blocks_;
  Slots others_;
  std::array<size_t, 5> counts_ = {};
};

}  // namespace headfirst::server
