#include "client/session/release_queue.h"

#include "headfirst/limits.h"
#include "headfirst/wire/allocator.pb.h"

namespace headfirst::internal {

void ReleaseQueue::Add(const Release& release) {
  const MutexLock lock(mutex_);
  waiting_.push_back(release);
  ++size_;
  any_waiting_.store(true, std::memory_order_release);
}

bool ReleaseQueue::Cancel(uint64_t id) {
  const MutexLock lock(mutex_);
  const size_t cancelled = std::erase_if(
      waiting_, [&](const Release& release) { return release.id == id && release.ticket == 0; });
  size_ -= cancelled;
  return cancelled != 0;
}

void ReleaseQueue::PostTo(Transport& transport) {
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
      const Release& release = unconfirmed_[posted_++];
      if (release.kind == Release::Kind::kTaken) {
        request.add_taken_tickets(release.ticket);
      } else if (release.kind == Release::Kind::kReturn) {
        request.add_return_tickets(release.ticket);
      } else if (release.kind == Release::Kind::kAck) {
        request.add_ack_tickets(release.ticket);
      } else if (release.kind == Release::Kind::kRequeue) {
        request.add_requeue_tickets(release.ticket);
      } else if (release.offset == 0) {
        request.add_abandon_tickets(release.ticket);
      } else if (release.ticket != 0) {
        request.add_close_offsets(release.offset);
        request.add_close_tickets(release.ticket);
      } else {
        request.add_free_offsets(release.offset);
        request.add_free_ids(release.id);
      }
    }
    transport.Post(request);
  }
}

void ReleaseQueue::Confirm() {
  if (posted_ == 0) return;
  unconfirmed_.erase(unconfirmed_.begin(), unconfirmed_.begin() + static_cast<ptrdiff_t>(posted_));
  size_ -= posted_;
  posted_ = 0;
}

}  // namespace headfirst::internal
