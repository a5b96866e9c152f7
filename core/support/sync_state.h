// The bytes of a barrier or a lock, in its block. docs/coordination.md explains the protocol.
//
// Every step that matters is one compare-and-swap of `Header::word`, so a process may be killed
// between any two instructions. Clients can write anything here: whatever the daemon reads, it uses
// only to write back into the same block.
#pragma once

#include <array>
#include <atomic>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <ctime>
#include <span>

namespace headfirst::sync {

// The first half is what waiters sleep on.
struct BarrierWord {
  uint16_t rounds;  // That were completed.
  uint16_t breaks;  // Each has a Notice.
  uint32_t arrived : 15;
  uint32_t parties : 15;
  uint32_t sleepers : 1;
  // A party has left, and its Notice is written. The next arrival makes that a break.
  uint32_t vacant : 1;

  uint32_t epoch() const { return uint32_t{breaks} << 16 | rounds; }
  BarrierWord Completed() const {
    return {static_cast<uint16_t>(rounds + 1), breaks, 0, parties, 0, 0};
  }
  BarrierWord Broken() const {
    return {rounds, static_cast<uint16_t>(breaks + 1), 0, parties, 0, 0};
  }
};

// A lock's word is 0, or its holder's owner id above these two flags.
inline constexpr uint64_t kLockSleepers = 1;
inline constexpr uint64_t kLockHolderGone = 2;
inline constexpr int kLockHolderShift = 2;

struct alignas(64) Header {
  std::atomic<uint64_t> word;
  std::atomic<uint64_t> holder_thread;  // Of a lock.
  std::atomic<uint64_t> creator_id;
};

// Who broke a barrier, or left a lock held. Only the daemon writes it.
struct Notice {
  uint64_t owner_id;
  uint32_t pid;
  uint16_t rounds;  // Of the word that it broke.
  uint16_t died;    // 0 if it left in good order.
  std::array<char, 48> label;
};

// An owner that has it open. The daemon writes who that is, and the owner the rest.
struct Seat {
  std::atomic<uint64_t> owner_id;  // 0 if the seat is empty.
  std::atomic<uint32_t> pid;
  std::atomic<uint16_t> has_waited;
  std::atomic<uint16_t> waiting;  // Its threads that have had to wait, and still do.
};

// A view of the block: a Header, the Notices, and as many Seats as fit.
class State {
 public:
  static constexpr size_t kBarrierNotices = 64;
  static constexpr size_t kLockNotices = 1;
  static constexpr size_t BytesFor(size_t notices, size_t seats) {
    return sizeof(Header) + notices * sizeof(Notice) + seats * sizeof(Seat);
  }

  // REQUIRES: `block` is aligned as a Header, and has at least BytesFor(notices, 0).
  State(std::span<std::byte> block, size_t notices) : block_(block), notices_(notices) {}

  Header& header() const { return *reinterpret_cast<Header*>(block_.data()); }
  std::atomic<uint64_t>& word() const { return header().word; }
  Notice& notice(size_t number) const {
    return reinterpret_cast<Notice*>(&header() + 1)[number % notices_];
  }
  std::span<Seat> seats() const {
    const std::span rest = block_.subspan(BytesFor(notices_, 0));
    return {reinterpret_cast<Seat*>(rest.data()), rest.size() / sizeof(Seat)};
  }
  // Null if it has none. An id of 0 finds an empty one.
  Seat* SeatOf(uint64_t owner_id) const;

  BarrierWord barrier() const { return std::bit_cast<BarrierWord>(word().load()); }
  // Swaps, and wakes the sleepers if that ends a round. Otherwise sets `expected` to what is there.
  bool Swap(BarrierWord& expected, BarrierWord desired) const;
  // How many owners may be expected at a barrier. One that made it for others, and has never
  // waited, is not counted once it has sat out a round or others have filled the barrier without
  // it.
  size_t CountParties(uint64_t leaving = 0) const;

  // Returns when the word's first half is not that of `word`, on a wake or a signal, or after
  // `limit`.
  void Sleep(uint64_t word, const timespec& limit) const;
  void Wake(int sleepers) const;
  void WakeAll() const { Wake(INT32_MAX); }

 private:
  std::span<std::byte> block_;
  size_t notices_;
};

static_assert(std::endian::native == std::endian::little && sizeof(BarrierWord) == 8);

}  // namespace headfirst::sync
