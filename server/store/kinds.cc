#include "server/store/kinds.h"

#include "headfirst/heap.h"
#include "server/store/pipes.h"

namespace headfirst::server {
namespace {

using Bytes = Kind::Bytes;

// Seats beyond the parties are for owners that only watch, for replacements and for resizing.
constexpr size_t kLeastBarrierSeats = 128;
constexpr size_t kLockSeats = 64;  // They only show who waits.

sync::State AsBarrier(Bytes block) { return {block, sync::State::kBarrierNotices}; }
sync::State AsLock(Bytes block) { return {block, sync::State::kLockNotices}; }

void InitializeSync(Bytes block, const Owner& creator, uint32_t parties) {
  std::ranges::fill(block, std::byte{0});
  Initialize(AsLock(block), creator, parties);  // It writes only the header, which the two share.
}

// For a block and a queue, whose bytes mean nothing to the daemon.
constexpr Kind Opaque(const char* word, uint64_t alignment) {
  return {word,
          alignment,
          [](uint32_t) { return kGranule; },
          [](Bytes block, const Owner&, uint32_t) { std::ranges::fill(block, std::byte{0}); },
          [](Bytes, const Owner&, Departure) {},
          [](Bytes) { return false; }};
}

// In the order of NameKind.
constexpr std::array<Kind, 5> kKinds = {{
    Opaque("block", kGranule),
    {"barrier", alignof(sync::Header),
     [](uint32_t parties) -> uint64_t {
       return sync::State::BytesFor(sync::State::kBarrierNotices,
                                    std::max(kLeastBarrierSeats, size_t{2} * parties));
     },
     InitializeSync,
     [](Bytes block, const Owner& owner, Departure why) {
       LeaveBarrier(AsBarrier(block), owner, why);
     },
     [](Bytes) { return false; }},
    {"lock", alignof(sync::Header),
     [](uint32_t) -> uint64_t {
       return sync::State::BytesFor(sync::State::kLockNotices, kLockSeats);
     },
     InitializeSync,
     [](Bytes block, const Owner& owner, Departure why) { LeaveLock(AsLock(block), owner, why); },
     [](Bytes block) { return (AsLock(block).word() & sync::kLockHolderGone) != 0; }},
    Opaque("queue", alignof(sync::Header)),
    {"pipe", alignof(pipe::Header),
     [](uint32_t ring_bytes) -> uint64_t { return pipe::State::BytesFor(ring_bytes); },
     [](Bytes block, const Owner&, uint32_t) { InitializePipe(pipe::State(block)); },
     [](Bytes block, const Owner& owner, Departure why) {
       LeavePipe(pipe::State(block), owner, why);
     },
     [](Bytes block) { return WaitsForSecondOwner(pipe::State(block)); }},
}};

}  // namespace

const Kind& KindOf(NameKind kind) { return kKinds[static_cast<size_t>(kind)]; }

sync::State SyncStateOf(NameKind kind, Bytes block) {
  return kind == NameKind::kBarrier ? AsBarrier(block) : AsLock(block);
}

}  // namespace headfirst::server
