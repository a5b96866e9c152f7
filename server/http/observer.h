// Reads the daemon's state from another thread, in pieces so small that no call waits long.
#pragma once

#include <functional>
#include <string>
#include <vector>

#include "server/loop/loop.h"
#include "server/rules/allocator.h"

namespace headfirst::server {

struct SeenBlock {
  uint64_t offset = 0;
  uint64_t size = 0;
  uint64_t id = 0;  // 0 for a free block.
  uint64_t owner_id = 0;
  uint64_t readers = 0;
  std::string name;
};

class Observer {
 public:
  Observer(Allocator& allocator, const Store& store, Loop& loop)
      : allocator_(allocator), store_(store), loop_(loop) {}

  v1::Stats Stats() const;
  uint64_t RegionInode() const;
  std::optional<v1::SimulationInfo> Simulation() const;
  v1::ListOwnersResponse Owners() const;
  // The first `most_blocks` published blocks, and the first `most_others` barriers, locks,
  // queues and pipes, in the order of their names.
  std::vector<v1::NameInfo> Names(uint64_t most_blocks, uint64_t most_others) const;
  // The blocks that touch [from, to), in no order. Any that change meanwhile may be missed.
  void ForEachBlock(uint64_t from, uint64_t to,
                    const std::function<void(const SeenBlock&)>& visit) const;

 private:
  Allocator& allocator_ ABSL_GUARDED_BY(loop_lock);
  const Store& store_ ABSL_GUARDED_BY(loop_lock);
  Loop& loop_;
};

}  // namespace headfirst::server
