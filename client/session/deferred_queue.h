// Deferred frees: what a session has yet to give back, kept until the daemon is known to have it.
#pragma once

#include <atomic>
#include <cstdint>
#include <vector>

#include "client/transport/transport.h"
#include "core/support/mutex.h"

namespace headfirst::internal {

// Something to give back. Repeating it does no harm, because neither ids nor tickets are reused.
struct Deferred {
  uint64_t offset = 0;  // 0 for all that the call with `ticket` gained.
  uint64_t id = 0;
  uint64_t ticket = 0;  // 0 to free the block, else the reference to close.

  // Or what has become of the message that the call with `ticket` got.
  enum class Kind { kBlock, kTaken, kReturn, kAck, kRequeue };
  Kind kind = Kind::kBlock;
};

class DeferredQueue {
 public:
  // These two are thread-safe, and never wait for long.
  void Add(const Deferred& entry);
  // Takes back the freeing of this block. False if it has been posted.
  bool Cancel(uint64_t id);

  // Whether some have yet to be posted.
  bool any_waiting() const { return any_waiting_; }
  // How many the daemon is not yet known to have.
  size_t size() const { return size_; }

  // The rest are for whoever holds the transport.
  bool empty() const { return !any_waiting_ && unconfirmed_.empty(); }
  size_t posted() const { return posted_; }
  void PostTo(Transport& transport);
  // The daemon has done what was posted.
  void Confirm();
  // The transport has gone, and the next one must carry it all again.
  void Rewind() { posted_ = 0; }

 private:
  Mutex mutex_;
  std::vector<Deferred> waiting_ ABSL_GUARDED_BY(mutex_);
  std::atomic<size_t> size_ = 0;
  std::atomic<bool> any_waiting_ = false;

  // Posted, but perhaps to a daemon that died before it read them. The first `posted_` went on the
  // present transport.
  std::vector<Deferred> unconfirmed_;
  size_t posted_ = 0;
};

}  // namespace headfirst::internal
