#include "client/session/deferred_queue.h"

#include <algorithm>

#include "headfirst/limits.h"
#include "headfirst/wire/allocator.pb.h"

namespace headfirst::internal {
namespace {

void Append(const Deferred& entry, wire::BatchRequest& request) {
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

}  // namespace

void DeferredQueue::Add(const Deferred& entry) {
  const MutexLock lock(mutex_);
  entries_.push_back(entry);
  size_ = entries_.size();
}

bool DeferredQueue::Cancel(uint64_t id) {
  const MutexLock lock(mutex_);
  const auto cancelled =
      std::remove_if(entries_.begin() + static_cast<ptrdiff_t>(posted_), entries_.end(),
                     [&](const Deferred& entry) { return entry.id == id && entry.ticket == 0; });
  entries_.erase(cancelled, entries_.end());
  return size_.exchange(entries_.size()) != entries_.size();
}

void DeferredQueue::PostTo(Transport& transport, uint64_t& carried) {
  for (bool more = size_ != 0; more;) {
    MutexLock lock(mutex_);
    const size_t begin = std::max(carried, first_) - first_;
    const size_t end = std::min(entries_.size(), begin + kMaxBatchItems);
    if (begin == end) return;
    wire::BatchRequest request;
    request.set_quiet(true);
    for (size_t i = begin; i < end; ++i) Append(entries_[i], request);
    carried = first_ + end;
    posted_ = std::max<size_t>(posted_, end);
    more = end < entries_.size();
    lock.unlock();
    transport.Post(request);
  }
}

void DeferredQueue::Confirm(uint64_t carried) {
  if (posted_ == 0) return;
  const MutexLock lock(mutex_);
  const size_t done = std::max(carried, first_) - first_;
  entries_.erase(entries_.begin(), entries_.begin() + static_cast<ptrdiff_t>(done));
  first_ += done;
  posted_ -= done;
  size_ = entries_.size();
}

}  // namespace headfirst::internal
