#include "server/http/observer.h"

#include "server/rules/describe.h"

namespace headfirst::server {

v1::Stats Observer::Stats() const {
  v1::Stats stats;
  const Loop::Lock lock(loop_);
  allocator_.GetStats({}, {}, stats).IgnoreError();
  return stats;
}

uint64_t Observer::RegionInode() const {
  const Loop::Lock lock(loop_);
  return store_.region().inode();
}

std::optional<v1::SimulationInfo> Observer::Simulation() const {
  const Loop::Lock lock(loop_);
  return DescribeSimulation(store_);
}

v1::ListOwnersResponse Observer::Owners() const {
  v1::ListOwnersResponse owners;
  const Loop::Lock lock(loop_);
  allocator_.ListOwners({}, {}, owners).IgnoreError();
  return owners;
}

std::vector<v1::NameInfo> Observer::Names(uint64_t most_blocks, uint64_t most_others) const {
  std::vector<v1::NameInfo> names;
  const auto add = [&](const server::Names::Slots& slots, uint64_t most) {
    loop_lock.AssertHeld();
    for (auto next = slots.begin(); next != slots.end() && most > 0; ++next, --most)
      allocator_.DescribeName(next->second, names.emplace_back());
  };
  {
    const Loop::Lock lock(loop_);
    add(store_.names().blocks(), most_blocks);
    add(store_.names().others(), most_others);
  }
  std::ranges::sort(names, [](const auto& a, const auto& b) { return a.name() < b.name(); });
  return names;
}

// By slot rather than along the chain: that reads memory in order, and can resume after any change.
void Observer::ForEachBlock(uint64_t from, uint64_t to,
                            const std::function<void(const SeenBlock&)>& visit) const {
  constexpr uint32_t kSlotsAtOnce = 4096;
  std::vector<SeenBlock> seen;
  seen.reserve(kSlotsAtOnce);
  bool more = true;
  for (uint32_t first = 0; more; first += kSlotsAtOnce) {
    seen.clear();
    {
      const Loop::Lock lock(loop_);
      more = first + kSlotsAtOnce < store_.heap().slots();
      for (uint32_t slot = first;
           slot < std::min<size_t>(first + kSlotsAtOnce, store_.heap().slots()); ++slot) {
        const std::optional<HeapRow> row = store_.heap().Row(slot);
        if (!row || row->end() <= from || row->position() >= to) continue;
        SeenBlock& block = seen.emplace_back(SeenBlock{row->offset, row->size});
        if (row->free) continue;
        const Holding& holding = store_.holding(slot);
        block.id = holding.id;
        block.owner_id = holding.owner ? holding.owner->id : 0;
        if (const Share* share = store_.share(slot)) {
          block.readers = share->readers;
          block.name = share->name;
        }
      }
    }
    for (const SeenBlock& block : seen) visit(block);
  }
}

}  // namespace headfirst::server
