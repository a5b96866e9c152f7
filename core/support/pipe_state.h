// The bytes of a pipe, in its block: a Header, and then the ring that each end sends through.
// client/handles/ring.h gives the order of the stores. The daemon only marks an end as gone, and
// counts who still refers to the block.
//
// A wait spins for a few microseconds, unless another process wants its core. Then it yields for
// the client's `poll` time, and then it sleeps on a futex.
//
// Clients can write anything here. The daemon uses what it reads only to write back into the same
// block, and an end checks every length before it follows it.
#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <bit>
#include <chrono>
#include <span>

#include "core/support/sync_state.h"
#include "headfirst/limits.h"

namespace headfirst::pipe {

// An end's state is its owner's id, or 0 until it is used, above these flags.
inline constexpr uint64_t kClosed = 1;
inline constexpr uint64_t kDied = 2;
inline constexpr int kOwnerShift = 2;

// A futex that one side sets before it sleeps, and that the other clears to wake it.
class SleepFlag {
 public:
  // Sequentially consistent, so that the sleeper's last look comes after it.
  void Set() { word_.store(1); }
  // Relaxed, since a fence would make every send wait for its cache lines. So a flag that is set at
  // this very moment may be missed, and a sleeper makes its first sleep a short one.
  void WakeIfSet() {
    if (word_.load(std::memory_order_relaxed) != 0) [[unlikely]]
      Wake();
  }
  void Wake();
  bool is_set() const { return word_ != 0; }

 private:
  std::atomic<uint32_t> word_;
};

// Returns when a flag is cleared, on a signal, or after `limit`.
void SleepOn(std::span<SleepFlag* const> flags, std::chrono::nanoseconds limit);

struct End {
  uint64_t owner_id() const { return state >> kOwnerShift; }
  // Acquire, so that all that it sent before it closed can then be seen.
  bool closed() const { return (state.load(std::memory_order_acquire) & kClosed) != 0; }
  bool IsExpected(uint64_t id) const {
    return std::count(expected.begin(), expected.end(), id) != 0;
  }
  bool NobodyIsExpected() const {
    return std::ranges::all_of(expected, [](uint64_t id) { return id == 0; });
  }
  // If there is no place left, that owner's death is not noticed before it has used the end.
  void Expect(uint64_t id);
  // False if it was not expected.
  bool Forget(uint64_t id);

  // This line is read for every message, and seldom written.
  std::atomic<uint64_t> state;
  SleepFlag wants_message;
  SleepFlag wants_room;
  std::atomic<int32_t> core;  // Where it last waited.
  std::atomic<uint32_t> damaged;
  // Until it is used: the owners that it was made by or passed to.
  std::array<std::atomic<uint64_t>, 5> expected;

  sync::Notice notice;  // Of who died.

  // How many bytes of the rings it has written and read. Each has two lines to itself, since
  // processors fetch them in pairs.
  alignas(128) std::atomic<uint64_t> sent;
  alignas(128) std::atomic<uint64_t> received;

  // These two are for client/handles/pipe_deadlock.h, and are 0 for clients of earlier releases.
  std::atomic<uint64_t> waits_for;
  std::atomic<uint32_t> has_backlog;  // Some of what it has received is yet to be given out.
};

struct Header {
  std::array<End, 2> ends;
  // Only the daemon writes these.
  std::atomic<uint64_t> maker_id;  // Of a pair. 0 if its ends are found by name.
  std::atomic<uint64_t> holders;   // The owners and loans that refer to the block.
};

// A view of the block.
class State {
 public:
  static constexpr size_t BytesFor(uint64_t ring_bytes) {
    return sizeof(Header) + 2 * std::bit_ceil(std::max(ring_bytes, kMinPipeBytes));
  }

  // REQUIRES: `block` is aligned as a Header, and has at least BytesFor(0).
  explicit State(std::span<std::byte> block) : block_(block) {}

  Header& header() const { return *reinterpret_cast<Header*>(block_.data()); }
  End& end(size_t index) const { return header().ends[index]; }
  size_t ring_bytes() const { return std::bit_floor((block_.size() - sizeof(Header)) / 2); }
  std::span<std::byte> ring(size_t sender) const {
    return block_.subspan(sizeof(Header) + sender * ring_bytes(), ring_bytes());
  }
  void WakeAll() const;

 private:
  std::span<std::byte> block_;
};

}  // namespace headfirst::pipe
