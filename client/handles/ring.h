// One direction of a pipe: frames in a ring, with one writer and one reader.
//
// A frame is a header of 8 bytes and a piece of a message. The writer copies the piece, clears the
// word after it, and then stores the header. That one store sends it, so a kill tears nothing, and
// the reader watches only the line that it needs next anyway. Each side keeps its own position, and
// follows nothing in shared memory that it has not checked.
#pragma once

#include <atomic>
#include <cstring>
#include <deque>
#include <span>
#include <string>
#include <string_view>

namespace headfirst::internal {

struct Frame {
  static constexpr uint64_t kHeaderBytes = 8;

  // Never 0, and different at each place and on each lap, so that noise is noticed.
  static uint32_t CheckAt(uint64_t position) {
    return static_cast<uint32_t>((position + kHeaderBytes) * 0x9E3779B97F4A7C15 >> 32) | 1;
  }
  static uint64_t BytesFor(uint64_t length) { return kHeaderBytes + (length + 7) / 8 * 8; }
  static std::atomic_ref<uint64_t> WordAt(std::span<std::byte> ring, uint64_t position) {
    return std::atomic_ref(*reinterpret_cast<uint64_t*>(&ring[position & (ring.size() - 1)]));
  }

  uint32_t length : 30;
  uint32_t first : 1;  // Of its message. Any earlier one that lacks its last frame was given up.
  uint32_t last : 1;
  uint32_t check;
};

enum class Progress { kDone, kMustWait, kDamaged };

class RingWriter {
 public:
  // REQUIRES: the ring's size is a power of two.
  RingWriter(std::span<std::byte> ring, std::atomic<uint64_t>& sent,
             const std::atomic<uint64_t>& received)
      : ring_(ring), sent_(sent), received_(received) {}

  // Writes as much of the message from `done` on as there is room for, and adds that to `done`.
  Progress Write(std::string_view message, size_t& done);

  uint64_t position() const { return position_; }
  // Write must wait while the reader's count is this.
  uint64_t received() const { return known_received_; }

 private:
  const std::span<std::byte> ring_;
  std::atomic<uint64_t>& sent_;
  const std::atomic<uint64_t>& received_;
  uint64_t position_ = 0;
  uint64_t known_received_ = 0;
};

class RingReader {
 public:
  RingReader(std::span<std::byte> ring, const std::atomic<uint64_t>& sent,
             std::atomic<uint64_t>& received)
      : ring_(ring), sent_(sent), received_(received) {}

  // Finds the next whole message, which stays there until Consume. One in several frames is
  // gathered outside the ring, to make room for its rest.
  Progress Peek(std::string_view& message);
  // REQUIRES: Peek was done.
  void Consume();
  // Makes room by moving what is in the ring to the backlog, from which Peek takes first.
  void Spill();
  bool has_backlog() const { return !backlog_.empty(); }

  uint64_t position() const { return position_; }
  // Whether Peek may get further than it did at `position`. Any thread may ask.
  bool HasFrameAt(uint64_t position) const {
    return Frame::WordAt(ring_, position).load(std::memory_order_relaxed) != 0;
  }
  // Whether the writer has sent a frame there that has been wiped out. It costs a cache miss.
  bool HasLostFrameAt(uint64_t position) const;

 private:
  Progress PeekInRing(std::string_view& message);
  void ConsumeInRing();
  void Advance(uint64_t bytes);

  const std::span<std::byte> ring_;
  const std::atomic<uint64_t>& sent_;
  std::atomic<uint64_t>& received_;
  uint64_t position_ = 0;
  uint64_t peeked_bytes_ = 0;  // Of the frame that is a whole message.
  enum class Gathering { kNothing, kPart, kWhole } gathering_ = Gathering::kNothing;
  std::string gathered_;
  std::deque<std::string> backlog_;
};

}  // namespace headfirst::internal
