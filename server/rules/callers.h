// Whom a call acts as, and what it may touch. Every rule starts here.
#pragma once

#include <string>

#include "server/rules/credentials.h"
#include "server/store/store.h"

namespace headfirst::server {

// The owner that a call acts as. A declared owner exists only while it holds something, so the
// destructor drops one that holds nothing.
class Actor {
 public:
  Actor(Store& store, Owner* owner) : store_(store), id_(owner ? owner->id : 0), owner_(owner) {}
  Actor(Actor&& other) noexcept
      : store_(other.store_), id_(other.id_), owner_(std::exchange(other.owner_, nullptr)) {}
  ~Actor() {
    if (owner_ != nullptr && store_.owners().Find(id_)) store_.DropIfIdle(*owner_);
  }

  // Null for a declared owner that holds nothing and was not to be created.
  Owner* get() const { return owner_; }
  bool Owns(const Holding& block) const { return owner_ != nullptr && block.owner == owner_; }

 private:
  Store& store_;
  uint64_t id_;
  Owner* owner_;
};

class Callers {
 public:
  explicit Callers(Store& store) : store_(store) {}

  // The first is for calls that give something up, the second for those that acquire.
  absl::StatusOr<Actor> ActAs(const Credentials& credentials, uint32_t pid);
  absl::StatusOr<Actor> ActAsNew(const Credentials& credentials, uint32_t pid,
                                 const std::string& label = "");
  absl::StatusOr<Owner*> AddOwner(Identity identity);

  // A call that changes an owner or a name takes effect once, however often its ticket is sent.
  bool AlreadyDone(const Credentials& credentials);
  // REQUIRES: it is in one transaction with the change.
  void MarkDone(const Credentials& credentials);

  // The used block at `offset`, if `id` is 0 or its id, and the actor owns it.
  absl::StatusOr<Extent> OwnBlock(const Actor& actor, uint64_t offset, uint64_t id) const;
  // The same, or one that it has open. REQUIRES: the actor has an owner.
  absl::StatusOr<Extent> HeldBlock(const Actor& actor, uint64_t offset, uint64_t id) const;

 private:
  Store& store_;
};

}  // namespace headfirst::server
