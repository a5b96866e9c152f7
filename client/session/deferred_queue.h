// Deferred frees: what a session has yet to give back, kept until the daemon is known to have it.
//
// The entries are numbered in order. Each transport remembers the number up to which it has carried
// them, and carries the rest ahead of its next call. So on whichever transport a call goes, the
// daemon has first done all that was deferred before it.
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

// Thread-safe, and never waits for long.
class DeferredQueue {
 public:
  void Add(const Deferred& entry);
  // Takes back the freeing of this block. False if it has been posted.
  bool Cancel(uint64_t id);

  // Posts the entries from number `carried` on, and advances that.
  void PostTo(Transport& transport, uint64_t& carried);
  // The daemon has done all entries before that number.
  void Confirm(uint64_t carried);

  // How many the daemon is not yet known to have, and how many of those have been posted.
  size_t size() const { return size_; }
  size_t posted() const { return posted_; }

 private:
  Mutex mutex_;
  std::vector<Deferred> entries_ ABSL_GUARDED_BY(mutex_);
  uint64_t first_ ABSL_GUARDED_BY(mutex_) = 0;  // The number of the first of those.
  // These two change under the mutex.
  std::atomic<size_t> size_ = 0;
  std::atomic<size_t> posted_ = 0;
};

}  // namespace headfirst::internal
