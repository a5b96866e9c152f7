#include "client/session/deferred_queue.h"

#include "headfirst/limits.h"
#include "headfirst/wire/allocator.pb.h"

namespace headfirst::internal {

void DeferredQueue::Add(const Deferred& entry) {
  const MutexLock lock(mutex_);
  waiting_.push_back(entry);
  ++size_;
  any_waiting_.store(true, std::memory_order_release);
}

bool DeferredQueue::Cancel(uint64_t id) {
  const MutexLock lock(mutex_);
  const size_t cancelled = std::erase_if(
      waiting_, [&](const Deferred& entry) { return entry.id == id && entry.ticket == 0; });
  size_ -= cancelled;
  return cancelled != 0;
}

void DeferredQueue::PostTo(Transport& transport) {
  if (any_waiting_) {
    const MutexLock lock(mutex_);
    unconfirmed_.insert(unconfirmed_.end(), waiting_.begin(), waiting_.end());
    waiting_.clear();
    any_waiting_.store(false, std::memory_order_release);
  }
  while (posted_ < unconfirmed_.size()) {
    wire::BatchRequest request;
    request.set_quiet(true);
    const size_t end = std::min(unconfirmed_.size(), posted_ + kMaxBatchItems);
    while (posted_ < end) {
      const Deferred& entry = unconfirmed_[posted_++];
      if (entry.kind == Deferred::Kind::kTaken) {
        request.add_taken_tickets(entry.ticket);
      } else if (entry.kind == Deferred::Kind::kReturn) {
        request.add_return_tickets(entry.ticket);
      } else if (entry.kind == Deferred::Kind::kAck) {
        request.add_ack_tickets(entry.ticket);
      } else if (entry.kind == Deferred::Kind::kRequeue) {
        request.add_requeue_tickets(entry.ticket);
      } else if (entry.offset == 0) {
        request.add_abandon_tickets(entry.ticket);
      } else if (entry.ticket != 0) {
        request.add_close_offsets(entry.offset);
        request.add_close_tickets(entry.ticket);
      } else {
        request.add_free_offsets(entry.offset);
        request.add_free_ids(entry.id);
      }
    }
    transport.Post(request);
  }
}

void DeferredQueue::Confirm() {
  if (posted_ == 0) return;
  unconfirmed_.erase(unconfirmed_.begin(), unconfirmed_.begin() + static_cast<ptrdiff_t>(posted_));
  size_ -= posted_;
  posted_ = 0;
}

}  // namespace headfirst::internal
