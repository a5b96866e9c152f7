// Which bytes of its regions this process may touch, as a memory checker is told.
//
// Only what the process is known to have no use for is poisoned, since it may follow an offset to
// any block of another's:
//   1. Beside a block that it holds: the two headers, and the bytes beyond the block's length.
//   2. In an arena's block: all but the live objects.
//   3. A block that it has let go of, unless it has asked for the whole region. Then those bytes
//      may be another's by now, and reached rightly.
//   4. Under valgrind, and until then too, the rest of a sparse region. Its search for leaks would
//      otherwise read every page, and so fill the tmpfs.
// A forked child drops the second and the third, because its parent goes on using those bytes.
//
// So an overrun is reported within 16 bytes of a block or an arena's object, and a use of an
// arena's freed object until 256 KiB more have been freed or the arena runs short of room. A tool
// takes every byte as initialised. Client::region() on a sparse region turns valgrind's search for
// leaks off.
#pragma once

#include <map>
#include <memory>
#include <span>

#include "core/support/mutex.h"
#include "core/support/range_set.h"
#include "headfirst/internal/grant.h"

namespace headfirst::internal {

// Thread-safe.
class Annotations {
 public:
  // Null unless a memory checker is present.
  static Annotations* Get();

  // The block counts as held until every copy of the grant has given up its session.
  void Hold(Grant& grant);
  // After a change of the grant's size or length.
  void Resize(const Grant& grant);
  // Unpoisons the bytes beyond the length, which the program has been told of.
  void ExposeAll(const Grant& grant);

  void GiveToArena(const Grant& grant);
  // REQUIRES: the object is in an arena's block, at a multiple of 8.
  void AddObject(std::span<const std::byte> object);
  void RemoveObject(const void* object);

  // The program may follow offsets from now on.
  void ExposeFreed();
  // After the bytes are mapped.
  void AddSparse(std::span<const std::byte> mapping);
  // Before the bytes are unmapped.
  void Forget(std::span<const std::byte> mapping);

 private:
  struct Held {
    uint64_t id = 0;
    uint64_t size = 0;
    uint64_t length = 0;
    uint64_t grants = 1;
    bool of_arena = false;
  };
  using Blocks = std::map<uintptr_t, Held>;  // By address. No two overlap.

  Annotations();
  Blocks::iterator Find(uintptr_t address, uint64_t id) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void Drop(uintptr_t address, uint64_t id);
  void Add(uintptr_t address, const Held& block) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void Remove(Blocks::iterator block) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void RemoveOverlapping(Range addresses) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void RemoveObjects(Range addresses) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void PoisonAround(uintptr_t address, const Held& block);
  void UnpoisonFreed(Range addresses) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void ExposeSparse() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  // The handlers of a fork, which hold the lock from the first to one of the others.
  static void BeforeFork() ABSL_EXCLUSIVE_LOCK_FUNCTION(Get()->mutex_);
  static void InParent() ABSL_UNLOCK_FUNCTION(Get()->mutex_);
  void InChild() ABSL_UNLOCK_FUNCTION(mutex_);

  Mutex mutex_;
  Blocks blocks_ ABSL_GUARDED_BY(mutex_);
  // Their ends, by their addresses. That these are here also keeps valgrind from calling an object
  // lost when the program has only its offset.
  std::map<uintptr_t, uintptr_t> objects_ ABSL_GUARDED_BY(mutex_);
  RangeSet freed_ ABSL_GUARDED_BY(mutex_);   // Covers all that the third rule has poisoned.
  RangeSet sparse_ ABSL_GUARDED_BY(mutex_);  // The same for the fourth.
  bool follows_offsets_ ABSL_GUARDED_BY(mutex_) = false;
};

}  // namespace headfirst::internal
