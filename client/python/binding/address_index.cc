#include "client/python/binding/address_index.h"

#include "headfirst/internal/fork_generation.h"

namespace headfirst::python {

// Never destroyed, since arrays may outlive static objects.
Keeper::Index& Keeper::index() {
  static auto* const index = new Index;
  return *index;
}

Keeper::~Keeper() {
  Unlist();
  ++dropped_;
}

bool Keeper::AnyListed() { return !index().empty(); }

std::vector<std::shared_ptr<Keeper>> Keeper::AllListed() {
  std::vector<std::shared_ptr<Keeper>> all;
  for (const auto& [place, keeper] : index()) {
    // One whose destructor has let go of the GIL is still listed.
    if (auto live = keeper->weak_from_this().lock()) all.push_back(std::move(live));
  }
  return all;
}

void Keeper::List(std::span<std::byte> bytes, bool owned) {
  Unlist();
  bytes_ = bytes;
  const auto start = reinterpret_cast<uintptr_t>(bytes.data());
  entry_ = index().emplace(std::tuple(internal::ForkGeneration(), start, owned), this);
}

void Keeper::Unlist() {
  if (entry_ != index().end()) index().erase(entry_);
  entry_ = index().end();
}

std::shared_ptr<Keeper> Keeper::Find(const std::byte* address) {
  const auto wanted = reinterpret_cast<uintptr_t>(address);
  const Index& all = index();
  for (auto end = all.end(); end != all.begin();) {
    const uint64_t generation = std::get<0>(std::prev(end)->first);
    const auto first = all.lower_bound({generation, 0, false});
    uintptr_t nearest = 0;
    for (auto entry = all.upper_bound({generation, wanted, true}); entry != first;) {
      --entry;
      const uintptr_t start = std::get<1>(entry->first);
      if (start < nearest) break;
      nearest = start;
      if (wanted - start < entry->second->bytes_.size()) return entry->second->shared_from_this();
    }
    end = first;
  }
  return nullptr;
}

}  // namespace headfirst::python
