#include "client/handles/ring.h"

#include <algorithm>
#include <bit>

namespace headfirst::internal {

Progress RingWriter::Write(std::string_view message, size_t& done) {
  // A header needs a word after it, and so does the least piece.
  constexpr uint64_t kLeastRoom = 3 * Frame::kHeaderBytes;
  const uint64_t size = ring_.size();
  for (;;) {
    // A piece has at most half of the ring, so that the two sides can copy at once.
    const uint64_t offset = position_ & (size - 1);
    uint64_t length =
        std::min({uint64_t{message.size() - done}, size / 2, size - offset - Frame::kHeaderBytes});
    const auto room = [&] { return size - (position_ - known_received_); };
    if (room() < Frame::BytesFor(length) + Frame::kHeaderBytes) {
      // Acquire, so that the reader has finished with the bytes that are about to be overwritten.
      const uint64_t received = received_.load(std::memory_order_acquire);
      if (received < known_received_ || received > position_ || received % 8 != 0)
        return Progress::kDamaged;
      known_received_ = received;
      if (room() < kLeastRoom) return Progress::kMustWait;
      if (room() < Frame::BytesFor(length) + Frame::kHeaderBytes) {
        // Only a message that could never go whole is cut to fit.
        if (message.size() <= size / 2) return Progress::kMustWait;
        length = room() - 2 * Frame::kHeaderBytes;
      }
    }
    const uint64_t next = position_ + Frame::BytesFor(length);
    if (length != 0) std::memcpy(&ring_[offset + Frame::kHeaderBytes], &message[done], length);
    Frame::WordAt(ring_, next).store(0, std::memory_order_relaxed);  // The store below orders it.
    const Frame frame = {static_cast<uint32_t>(length) & 0x3FFF'FFFF, done == 0,
                         done + length == message.size(), Frame::CheckAt(position_)};
    // Release, so that whoever sees the header sees the piece and the cleared word.
    Frame::WordAt(ring_, position_)
        .store(std::bit_cast<uint64_t>(frame), std::memory_order_release);
    sent_.store(position_ = next, std::memory_order_release);  // For HasLostFrameAt.
    done += length;
    if (frame.last) return Progress::kDone;
  }
}

Progress RingReader::Peek(std::string_view& message) {
  if (backlog_.empty()) return PeekInRing(message);
  message = backlog_.front();
  return Progress::kDone;
}

void RingReader::Consume() { backlog_.empty() ? ConsumeInRing() : backlog_.pop_front(); }

// It stops after one lap, since the writer may keep up with it.
void RingReader::Spill() {
  const uint64_t end = position_ + ring_.size();
  for (std::string_view message; position_ < end && PeekInRing(message) == Progress::kDone;) {
    backlog_.push_back(gathering_ == Gathering::kWhole ? std::move(gathered_)
                                                       : std::string(message));
    ConsumeInRing();
  }
}

Progress RingReader::PeekInRing(std::string_view& message) {
  while (gathering_ != Gathering::kWhole) {
    // Acquire, to pair with the writer's store. It is read once, as it may change afterwards.
    const uint64_t word = Frame::WordAt(ring_, position_).load(std::memory_order_acquire);
    if (word == 0) return Progress::kMustWait;
    const auto frame = std::bit_cast<Frame>(word);
    const uint64_t start = (position_ & (ring_.size() - 1)) + Frame::kHeaderBytes;
    if (frame.check != Frame::CheckAt(position_) || frame.length > ring_.size() - start ||
        (!frame.first && gathering_ == Gathering::kNothing)) {
      return Progress::kDamaged;
    }
    const std::string_view piece(reinterpret_cast<const char*>(ring_.data() + start), frame.length);
    if (frame.first && frame.last) {
      gathering_ = Gathering::kNothing;
      peeked_bytes_ = Frame::BytesFor(piece.size());
      message = piece;
      return Progress::kDone;
    }
    if (frame.first) gathered_.clear();
    gathered_.append(piece);
    gathering_ = frame.last ? Gathering::kWhole : Gathering::kPart;
    Advance(Frame::BytesFor(piece.size()));
  }
  message = gathered_;
  return Progress::kDone;
}

void RingReader::ConsumeInRing() {
  constexpr size_t kMostKeptBytes = 4 << 20;
  if (gathering_ != Gathering::kWhole) return Advance(peeked_bytes_);
  gathering_ = Gathering::kNothing;
  if (gathered_.capacity() > kMostKeptBytes) std::string().swap(gathered_);
}

// Release, so that the writer reuses the bytes only after they have been read.
void RingReader::Advance(uint64_t bytes) {
  received_.store(position_ += bytes, std::memory_order_release);
}

// Acquire, so that a frame that is counted as sent can be seen. Its place is reused only after
// another thread has read it, which the last load tells.
bool RingReader::HasLostFrameAt(uint64_t position) const {
  return sent_.load(std::memory_order_acquire) > position &&
         Frame::WordAt(ring_, position).load() == 0 && received_.load() == position;
}

}  // namespace headfirst::internal
