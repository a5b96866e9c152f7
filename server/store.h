// Who holds what. The store keeps its parts in step; whether a change is allowed is not its job.
#pragma once

#include <map>
#include <memory>
#include <string>
#include <vector>

#include <absl/container/flat_hash_map.h>

#include "headfirst/heap.h"
#include "server/options.h"
#include "server/region.h"

namespace headfirst::server {

struct Owner {
  uint64_t id = 0;
  uint32_t pid = 0;
  std::string label;
  uint64_t blocks = 0;
  uint64_t bytes = 0;
};

// What the store knows of a used block beside its extent.
struct Holding {
  uint64_t id = 0;
  Owner* owner = nullptr;
};

class Store {
 public:
  static absl::StatusOr<std::unique_ptr<Store>> Open(const Home& home, const Options& options);

  const Heap& heap() const { return heap_; }
  const Holding& holding(uint32_t slot) const { return holdings_[slot]; }
  const std::map<uint64_t, Owner>& owners() const { return owners_; }
  uint64_t version() const { return version_; }

  // Fails if a file has been taken from the directory.
  absl::Status CheckFiles() const;

  Owner* FindDeclared(uint32_t pid);
  Owner& AddOwner(uint32_t pid, const std::string& label);
  // Forgets an owner that holds nothing.
  void DropIfIdle(Owner& owner);

  std::optional<Extent> Allocate(Owner& owner, uint64_t size, uint64_t alignment);
  void Free(const Extent& block);

 private:
  Store(const Home& home, Region region, Heap heap)
      : home_(home), region_(std::move(region)), heap_(std::move(heap)) {}

  const Home& home_;
  Region region_;
  Heap heap_;
  std::vector<Holding> holdings_;  // By slot.
  std::map<uint64_t, Owner> owners_;
  absl::flat_hash_map<uint32_t, Owner*> declared_;
  uint64_t next_owner_id_ = 1;
  uint64_t next_block_id_ = 1;
  uint64_t version_ = 1;
};

}  // namespace headfirst::server
