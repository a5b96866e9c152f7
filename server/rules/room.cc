// The rules for a request that finds no room, and for serving those who wait for some.
#include "server/rules/allocator.h"

namespace headfirst::server {
namespace {

using Clock = std::chrono::steady_clock;

// A reader closes a moment after it has said that it is done. One that has not by then has its own
// use for the block, and the request is refused.
constexpr std::chrono::milliseconds kTimeToClose(500);
// However many close in turn.
constexpr std::chrono::seconds kLongestWaitForReaders(2);

}  // namespace

bool Allocator::ReadersMayMakeRoom(uint64_t bytes) const {
  const uint64_t unused = store_.region().size() - store_.heap().footprint_bytes();
  return store_.closing_bytes() != 0 && bytes <= unused + store_.closing_bytes() &&
         Clock::now() < store_.last_closing() + kTimeToClose;
}

bool Allocator::RoomIsInSight(uint64_t bytes) {
  return store_.preparing_pages() || ReadersMayMakeRoom(bytes) || !liveness_.FindDead().empty();
}

WaitId Allocator::FindRoom(uint64_t owner_id, uint64_t bytes, RoomAttempt attempt,
                           std::function<void(const absl::Status&)> fail) {
  if (ReclaimDead() && attempt(false)) return 0;
  if (!store_.preparing_pages() && !ReadersMayMakeRoom(bytes)) {
    attempt(true);
    return 0;
  }
  auto retry = [=, this, end = Clock::now() + kLongestWaitForReaders,
                used = store_.heap().used_bytes(), prepared = store_.preparing_pages()]() mutable {
    using enum WaitingRoom::Attempt;
    if (store_.preparing_pages()) return prepared = true, kNotYet;
    const bool changed =
        std::exchange(used, store_.heap().used_bytes()) != store_.heap().used_bytes();
    if ((std::exchange(prepared, false) || changed) && attempt(false)) return kAnswered;
    prepared = store_.preparing_pages();
    if (prepared || (ReadersMayMakeRoom(bytes) && Clock::now() < end)) return kNotYet;
    return attempt(true), kAnswered;
  };
  return waiting_.Add({owner_id, {Awaited::Kind::kReaders}, std::move(retry), std::move(fail)});
}

void Allocator::TendPages() {
  store_.pages()->Work();
  if (store_.preparing_pages()) return;
  served_version_ =
      0;  // The pages may be ready, or another program may have made room in the tmpfs.
  ServeWaiters();
}

void Allocator::CancelWait(WaitId id) {
  waiting_.Remove(id);
  served_version_ = 0;  // It may have been holding up the queue.
  ServeWaiters();
}

void Allocator::ServeWaiters() {
  if (store_.queues().changed()) queues_.ServeWaiters();
  store_.ReleaseUnheld();
  if (waiting_.size() == 0 || served_version_ == store_.version()) return;
  waiting_.ServeAll(Awaited::Kind::kRoom);
  waiting_.Serve({Awaited::Kind::kReaders});
  served_version_ = store_.version();
}

}  // namespace headfirst::server
