// Who holds what. The store keeps its parts in step; whether a change is allowed is not its job.
#pragma once

#include <map>
#include <memory>
#include <string>
#include <vector>

#include <absl/container/flat_hash_map.h>
#include <absl/container/node_hash_map.h>

#include "headfirst/heap.h"
#include "server/options.h"
#include "server/owner.h"
#include "server/region.h"

namespace headfirst::server {

// What the store knows of a used block beside its extent.
struct Holding {
  uint64_t id = 0;
  // Null for a block that is kept under its name, or that only its readers still hold.
  Owner* owner = nullptr;
  // The slots of the owner's other blocks, so that reclaiming them needs no search.
  uint32_t prev = 0;
  uint32_t next = 0;
  bool shared = false;  // Whether it has a Share.
};

// What only a block with a name or readers has.
struct Share {
  std::string name;  // Empty once it is unpublished.
  std::string metadata;
  uint64_t length = 0;
  uint64_t readers = 0;
};

// Blocks are named by their slot in the heap. A block stays used while it has an owner, a name or
// a reader, and no longer.
class Store {
 public:
  static absl::StatusOr<std::unique_ptr<Store>> Open(const Home& home, const Options& options);

  const Heap& heap() const { return heap_; }
  const Region& region() const { return region_; }
  const Holding& holding(uint32_t slot) const { return holdings_[slot]; }
  // Null unless the block has a name or readers.
  const Share* share(uint32_t slot) const {
    return holdings_[slot].shared ? &shares_.at(slot) : nullptr;
  }
  bool published(uint32_t slot) const { return share(slot) && !share(slot)->name.empty(); }
  const std::map<uint64_t, Owner>& owners() const { return owners_; }
  size_t declared_owners() const { return declared_.size(); }
  uint64_t next_owner_id() const { return next_owner_id_; }
  size_t names() const { return names_.size(); }
  size_t references() const { return references_; }
  // Grows with every change.
  uint64_t version() const { return version_; }

  // Fails if a file has been taken from the directory.
  absl::Status CheckFiles() const;

  Owner* FindOwner(uint64_t id);
  Owner* FindDeclared(uint32_t pid);
  absl::StatusOr<Owner*> AddOwner(Identity identity);
  // Forgets a declared owner that holds nothing.
  void DropIfIdle(Owner& owner);
  // Frees its blocks, closes its references and forgets it.
  void RemoveOwner(Owner& owner);

  std::optional<Extent> Allocate(Owner& owner, uint64_t size, uint64_t alignment);
  // The block loses its owner and its name. Its readers, if any, keep it intact.
  void Free(uint32_t slot);
  std::optional<Extent> Resize(uint32_t slot, uint64_t size);
  void Transfer(uint32_t slot, Owner& to);

  // In store_sharing.cc.
  std::optional<uint32_t> FindName(const std::string& name) const;
  // With `keep`, the owner becomes a reader. REQUIRES: neither the block nor the name is published.
  absl::Status Publish(uint32_t slot, Share share, bool keep);
  // REQUIRES, for both: the block is published.
  void Unpublish(uint32_t slot);
  void Take(uint32_t slot, Owner& taker);
  absl::Status AddReference(uint32_t slot, Owner& reader);
  // False if `reader` does not have the block open.
  bool DropReference(uint32_t slot, Owner& reader);

 private:
  Store(const Home& home, Region region, Heap heap)
      : home_(home), region_(std::move(region)), heap_(std::move(heap)) {}

  void Link(uint32_t slot, Owner& owner);
  void Unlink(uint32_t slot);
  Share& ShareOf(uint32_t slot);
  void DropName(uint32_t slot);
  // Returns the block to the heap if nothing holds it any more.
  void Settle(uint32_t slot);

  const Home& home_;
  Region region_;
  Heap heap_;
  std::vector<Holding> holdings_;  // By slot. No block has slot 0, which absorbs writes.
  absl::node_hash_map<uint32_t, Share> shares_;
  absl::flat_hash_map<std::string, uint32_t> names_;
  size_t references_ = 0;
  std::map<uint64_t, Owner> owners_;
  absl::flat_hash_map<uint32_t, Owner*> declared_;
  uint64_t next_owner_id_ = 1;
  uint64_t next_block_id_ = 1;
  uint64_t version_ = 1;
};

}  // namespace headfirst::server
