// Whatever is written into a pipe's ring, its reader and its writer stay within it. Until then
// every message arrives as it was sent.
#include "client/handles/ring.h"

#include <bit>
#include <deque>
#include <vector>

#include "tests/fuzz/fuzz.h"
#include "tests/support/numbered.h"

namespace headfirst::fuzz {
namespace {

using internal::Frame;
using internal::Progress;

class Ring {
 public:
  void Step(uint8_t how, uint16_t number) {
    switch (how % 8) {
      case 0:
        return Send(number % (3 * kMinPipeBytes));
      case 1:
        return Resume();
      case 2:
        noisy_ = true;
        ring_[number % ring_.size()] = std::byte{static_cast<uint8_t>(number >> 8)};
        return;
      case 3:
        return Forge(how / 8, number);
      case 4:
        noisy_ = true;
        received_ = how < 128 ? number : -uint64_t{number};
        return;
      default:
        return Receive();
    }
  }

 private:
  // Gives up the message before, if that is unfinished.
  void Send(size_t length) {
    sending_ = testing::Numbered(++count_, length);
    done_ = 0;
    Resume();
  }

  void Resume() {
    if (!sending_) return;
    const Progress progress = writer_.Write(*sending_, done_);
    Check(noisy_ || progress != Progress::kDamaged, "the writer found damage in a sound ring");
    if (progress == Progress::kDone) unread_.push_back(*std::exchange(sending_, std::nullopt));
  }

  // A header that passes the check, where the reader looks next.
  void Forge(uint32_t bits, uint32_t length) {
    noisy_ = true;
    const Frame frame = {(length << (bits / 4 * 2)) & 0x3FFF'FFFF, (bits & 1) != 0, (bits & 2) != 0,
                         Frame::CheckAt(reader_.position())};
    Frame::WordAt(ring_, reader_.position()) = std::bit_cast<uint64_t>(frame);
  }

  void Receive() {
    std::string_view message;
    const Progress progress = reader_.Peek(message);
    const std::string copy(progress == Progress::kDone ? message : "");  // Reads every byte.
    if (progress == Progress::kDone) reader_.Consume();
    if (noisy_) return;
    Check(progress == (unread_.empty() ? Progress::kMustWait : Progress::kDone),
          "a message was lost or made up");
    if (unread_.empty()) return;
    Check(copy == unread_.front(), "a message has changed");
    unread_.pop_front();
  }

  // An allocation of its own, so that AddressSanitizer sees a step outside it.
  std::vector<std::byte> ring_ = std::vector<std::byte>(kMinPipeBytes);
  std::atomic<uint64_t> sent_ = 0;
  std::atomic<uint64_t> received_ = 0;
  internal::RingWriter writer_{ring_, sent_, received_};
  internal::RingReader reader_{ring_, sent_, received_};
  std::optional<std::string> sending_;
  size_t done_ = 0;
  uint64_t count_ = 0;
  std::deque<std::string> unread_;
  bool noisy_ = false;
};

}  // namespace

// Each step is a byte that says what to do, and a number of two bytes.
extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  Ring ring;
  for (size_t i = 0; i + 3 <= size; i += 3)
    ring.Step(data[i], static_cast<uint16_t>(data[i + 1] | data[i + 2] << 8));
  return 0;
}

}  // namespace headfirst::fuzz
