#include "client/process/annotations.h"

#include <pthread.h>

#include "client/process/memory_checker.h"
#include "headfirst/heap.h"

namespace headfirst::internal {
namespace {

using memory_checker::Poison;
using memory_checker::Unpoison;

uintptr_t AddressOf(const void* data) { return reinterpret_cast<uintptr_t>(data); }

Range RangeOf(std::span<const std::byte> bytes) {
  return {AddressOf(bytes.data()), AddressOf(bytes.data()) + bytes.size()};
}

Range WithHeaders(uintptr_t address, uint64_t size) {
  return {address - kHeaderBytes, address + size + kHeaderBytes};
}

}  // namespace

// Never destroyed, since handles may outlive static objects.
Annotations* Annotations::Get() {
  static Annotations* const annotations = memory_checker::Present() ? new Annotations : nullptr;
  return annotations;
}

Annotations::Annotations() {
  pthread_atfork(BeforeFork, InParent,
                 []() ABSL_UNLOCK_FUNCTION(Get()->mutex_) { Get()->InChild(); });
}

void Annotations::BeforeFork() { Get()->mutex_.lock(); }

void Annotations::InParent() { Get()->mutex_.unlock(); }

void Annotations::InChild() {
  const MutexLock lock(mutex_, std::adopt_lock);
  UnpoisonFreed({0, UINTPTR_MAX});
  for (auto& [address, block] : blocks_) {
    if (!std::exchange(block.of_arena, false)) continue;
    RemoveObjects({address, address + block.size});
    block.length = block.size;
    memory_checker::NoteAllocation({address, address + block.size});
  }
}

Annotations::Blocks::iterator Annotations::Find(uintptr_t address, uint64_t id) {
  const auto found = blocks_.find(address);
  return found != blocks_.end() && found->second.id == id ? found : blocks_.end();
}

// The session pointer is what every way of giving up a block resets, so the hold rides on that.
void Annotations::Hold(Grant& grant) {
  const uintptr_t address = AddressOf(grant.data);
  Session* const session = grant.session.get();
  auto drop = [this, address, id = grant.id, kept = std::move(grant.session)](Session*) {
    Drop(address, id);
  };
  grant.session = std::shared_ptr<Session>(session, std::move(drop));
  grant.annotated = true;

  const MutexLock lock(mutex_);
  Held block = {grant.id, grant.size, grant.length};
  if (const auto known = Find(address, grant.id); known != blocks_.end()) {
    Held& before = known->second;
    block = {grant.id, std::max(before.size, block.size), std::max(before.length, block.length),
             ++before.grants};
    if (before.of_arena || (block.size == before.size && block.length == before.length)) return;
  }
  Add(address, block);
}

void Annotations::Resize(const Grant& grant) {
  const MutexLock lock(mutex_);
  const auto known = Find(AddressOf(grant.data), grant.id);
  if (known == blocks_.end()) return;
  Add(AddressOf(grant.data), {grant.id, grant.size, grant.length, known->second.grants});
}

void Annotations::ExposeAll(const Grant& grant) {
  const MutexLock lock(mutex_);
  const auto known = Find(AddressOf(grant.data), grant.id);
  if (known == blocks_.end() || known->second.of_arena) return;
  known->second.length = known->second.size;
  Unpoison({known->first, known->first + known->second.size});
}

// Another thread may have been given these bytes already, and then the block is no longer listed.
void Annotations::Drop(uintptr_t address, uint64_t id) {
  const MutexLock lock(mutex_);
  const auto known = Find(address, id);
  if (known != blocks_.end() && --known->second.grants == 0) Remove(known);
}

void Annotations::Add(uintptr_t address, const Held& block) {
  RemoveOverlapping({address, address + block.size});
  blocks_[address] = block;
  PoisonAround(address, block);
  memory_checker::NoteAllocation({address, address + block.length});
}

void Annotations::PoisonAround(uintptr_t address, const Held& block) {
  const Range all = WithHeaders(address, block.size);
  Poison({all.begin, address});
  Poison({address + RoundDown(block.length, kGranule), all.end});
  Unpoison({address + RoundDown(block.length, kGranule), address + block.length});
}

void Annotations::Remove(Blocks::iterator block) {
  const Range all = WithHeaders(block->first, block->second.size);
  block->second.of_arena ? RemoveObjects(all) : memory_checker::NoteFree(block->first);
  blocks_.erase(block);
  freed_.Add(all);
  follows_offsets_ ? UnpoisonFreed(all) : Poison(all);
}

void Annotations::RemoveOverlapping(Range addresses) {
  for (auto after = blocks_.lower_bound(addresses.end); after != blocks_.begin();) {
    const auto last = std::prev(after);
    if (last->first + last->second.size <= addresses.begin) return;
    Remove(last);
  }
}

// Blocks have been placed in some of the freed bytes since, and keep what they have.
void Annotations::UnpoisonFreed(Range addresses) {
  RangeSet exposed = {};
  exposed.Add(addresses);
  for (const Range gap : freed_.Gaps(addresses)) exposed.Remove(gap);
  freed_.Remove(addresses);
  auto block = blocks_.lower_bound(addresses.begin);
  if (block != blocks_.begin()) --block;
  for (; block != blocks_.end() && block->first - kHeaderBytes < addresses.end; ++block) {
    exposed.Remove(WithHeaders(block->first, block->second.size));
  }
  for (; !exposed.empty(); exposed.Remove(exposed.front())) Unpoison(exposed.front());
}

void Annotations::GiveToArena(const Grant& grant) {
  const MutexLock lock(mutex_);
  const auto known = Find(AddressOf(grant.data), grant.id);
  if (known == blocks_.end()) return;
  known->second.of_arena = true;
  memory_checker::NoteFree(known->first);
  Poison({known->first, known->first + known->second.size});
}

void Annotations::AddObject(std::span<const std::byte> object) {
  const MutexLock lock(mutex_);
  objects_[RangeOf(object).begin] = RangeOf(object).end;
  memory_checker::NoteAllocation(RangeOf(object));
}

void Annotations::RemoveObject(const void* object) {
  const MutexLock lock(mutex_);
  const auto [begin, end] = Range{AddressOf(object), objects_.at(AddressOf(object))};
  RemoveObjects({begin, end});
  Poison({begin, RoundUp(end, kGranule)});
}

void Annotations::RemoveObjects(Range addresses) {
  for (auto object = objects_.lower_bound(addresses.begin);
       object != objects_.end() && object->first < addresses.end; object = objects_.erase(object)) {
    memory_checker::NoteFree(object->first);
  }
}

void Annotations::ExposeFreed() {
  const MutexLock lock(mutex_);
  if (std::exchange(follows_offsets_, true)) return;
  UnpoisonFreed({0, UINTPTR_MAX});
  ExposeSparse();
}

void Annotations::AddSparse(std::span<const std::byte> mapping) {
  if (!memory_checker::ScansForLeaks()) return;
  const MutexLock lock(mutex_);
  sparse_.Add(RangeOf(mapping));
  follows_offsets_ ? ExposeSparse() : Poison(RangeOf(mapping));
}

void Annotations::ExposeSparse() {
  if (sparse_.empty()) return;
  memory_checker::StopLeakScan("it would fill the sparse region that Client::region() exposes");
  for (; !sparse_.empty(); sparse_.Remove(sparse_.front())) freed_.Add(sparse_.front());
  UnpoisonFreed({0, UINTPTR_MAX});
}

// AddressSanitizer would keep the poison for whatever is mapped there next.
void Annotations::Forget(std::span<const std::byte> mapping) {
  const MutexLock lock(mutex_);
  RemoveOverlapping(RangeOf(mapping));
  sparse_.Remove(RangeOf(mapping));
  UnpoisonFreed(RangeOf(mapping));
}

}  // namespace headfirst::internal
