// The bytes of a barrier or a lock, in its block.
//
// The rule of a barrier, which tests/unit/barrier_model_test.cc holds the code to:
//
// 1. An owner that opens or joins the barrier is a party for the present round. One that waits is a
//    party for the present round and the next. Only a completed round counts as a round here.
// 2. A creator that has not waited may have made the barrier for others. It is not counted, may
//    leave unreported, and is a party only while no more than `parties` owners have it open.
// 3. The death of a party, or of any owner in a wait, breaks the round.
// 4. A party that leaves breaks the round if too few parties remain. If nobody waits, the break is
//    put off until the next arrival, and is dropped if there are enough parties again by then.
// 5. A break fails one wait of each owner that has the barrier open: its present wait, or else its
//    next, unless a round is completed first.
// 6. When the last party goes, the barrier starts over if it has completed a round or lost
//    `parties` parties: all losses are forgotten, and nobody is a party. Otherwise, if one of those
//    who went had waited, the breaks are made at once, so that later owners are not told of them.
//
// A barrier's round is one word. Before the daemon breaks a round, it writes a Notice of who went
// and in which round, so a party that wakes late can still tell whether its own round was completed
// first. The last 63 are kept. A lock's word is its holder's owner id, which the daemon marks if
// that owner ends. A thread that ends marks its own locks. Waiters spin, then sleep on a futex, and
// look again every 50 ms in case their waker has died while the daemon is down.
//
// Every step that matters is one compare-and-swap of `Header::word`, so a process may be killed
// between any two instructions. Clients can write anything here: whatever the daemon reads, it uses
// only to write back into the same block, or to keep that block. Clients of earlier releases share
// these bytes, so no field moves, and 0 is a valid start for each that is added. Atomics are
// sequentially consistent unless a comment says otherwise, because a step often writes one field
// and then reads another.
#pragma once

#include <array>
#include <atomic>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <ctime>
#include <span>

namespace headfirst::sync {

// Waiters sleep on the first half, which changes whenever a round is completed or broken.
struct BarrierWord {
  uint16_t rounds;  // How many were completed.
  uint16_t breaks;  // How many were broken. Each break has a Notice.
  uint32_t arrived : 15;
  uint32_t parties : 15;
  uint32_t sleepers : 1;
  // A party has left while nobody waited. Its Notice is written, but the break is put off (rule 4).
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

  // The rest is a barrier's.
  std::atomic<uint16_t> aborted;
  // These two serve rule 6: the value of `rounds` when the barrier last started over, and how many
  // parties have gone since. The count's top bit says that one of them had waited.
  std::atomic<uint16_t> first_round;
  std::atomic<uint16_t> departures;
  // The latest round in which the barrier lost a party, was resized or started over.
  std::atomic<uint16_t> last_loss_round;
  std::array<std::atomic<uint32_t>, 8> numbering;  // See client/handles/arrival_index.h.
};

// Who broke a barrier, or left a lock held.
struct Notice {
  enum Cause : uint16_t { kLeft, kDied, kThreadEnded };

  uint64_t owner_id;  // 0 for an abort or a reset.
  uint32_t pid;
  uint16_t rounds;  // Of the word that it broke.
  Cause cause;
  std::array<char, 48> label;
};

// An owner that has the block open. The daemon writes who that is, and the owner writes the rest.
struct Seat {
  // `attendance` says for how long the owner is a party (rule 1). It is 0 until the owner writes
  // it, then kHasRound with the last such round in the low bits, and with kWaited after a wait.
  static constexpr uint16_t kHasRound = 0x8000;
  static constexpr uint16_t kWaited = 0x4000;
  static constexpr uint16_t kRoundMask = 0x3FFF;
  // Replaces a round that is long past.
  static constexpr uint16_t kExpired = 2;
  // Clients of the first release write only this, and are parties for as long as they stay.
  static constexpr uint16_t kWaitedNoRound = 1;

  // In each of these, `rounds` is the number of completed rounds, which names the present one.
  bool has_waited() const;
  // Whether the last round for which the owner was a party is over.
  bool HasMissedRound(uint16_t rounds) const;
  // Whether it waits in the present round. One that is stopped may still be in an earlier wait.
  bool IsWaiting(uint16_t rounds) const;
  // Makes the owner a party for the present round, if it is not one already.
  void NoteOpening(uint16_t rounds);
  // Makes the owner a party for the present round and the next. Relaxed, since the arrival's
  // compare-and-swap publishes it.
  void NoteArrival(uint16_t rounds) {
    attendance.store(kHasRound | kWaited | ((rounds + 1) & kRoundMask), std::memory_order_relaxed);
  }

  std::atomic<uint64_t> owner_id;  // 0 if the seat is empty.
  std::atomic<uint32_t> pid;
  std::atomic<uint16_t> attendance;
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
  // Null if it has none.
  Seat* SeatOf(uint64_t owner_id) const;
  // Null if all are taken. It prefers a cache line of its own, since each arrival writes to it.
  Seat* EmptySeat() const;

  BarrierWord barrier() const { return std::bit_cast<BarrierWord>(word().load()); }
  // Swaps, and wakes the sleepers if that ends a round. Otherwise sets `expected` to what is there.
  bool Swap(BarrierWord& expected, BarrierWord desired) const;
  // Rules 1 and 2.
  bool IsParty(const Seat& seat) const;
  bool IsIdleCreator(const Seat& seat) const {
    return seat.owner_id == header().creator_id && !seat.has_waited();
  }
  // Counts neither the owner `leaving` nor an idle creator, which would hide the loss of a party.
  size_t CountParties(uint64_t leaving = 0) const;
  // A seat keeps only the low bits of a round's number. ExpireSeats must run once in so many
  // rounds, or a past round would look like the present one when those bits wrap around.
  static constexpr uint16_t kRoundsPerExpiry = 4096;
  void ExpireSeats(uint16_t rounds) const;

  // Returns when the word's first half is not that of `word`, on a wake or a signal, or after
  // `limit`. True for a signal.
  bool Sleep(uint64_t word, const timespec& limit) const;
  void Wake(int sleepers) const;
  void WakeAll() const { Wake(INT32_MAX); }

 private:
  std::span<std::byte> block_;
  size_t notices_;
};

static_assert(std::endian::native == std::endian::little && sizeof(BarrierWord) == 8);
static_assert(sizeof(Header) == 64 && sizeof(Notice) == 64 && sizeof(Seat) == 16);

}  // namespace headfirst::sync
