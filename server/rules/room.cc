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

bool ReadersMayMakeRoom(const Store& store, uint64_t bytes) {
  const uint64_t unused = store.region().size() - store.heap().footprint_bytes();
  return store.closing_bytes() != 0 && bytes <= unused + store.closing_bytes() &&
         Clock::now() < store.last_closing() + kTimeToClose;
}

// A request that has no wish to wait, but whose room is about to come.
class BriefWait {
 public:
  BriefWait(const Store& store, uint64_t bytes, std::function<bool(bool last)> attempt)
      : store_(store), bytes_(bytes), attempt_(std::move(attempt)) {}

  WaitingRoom::Attempt operator()() {
    using enum WaitingRoom::Attempt;
    const bool worth_trying = state_ == State::kForPages || used_ != store_.heap().used_bytes();
    if (worth_trying && !store_.preparing_pages() && attempt_(false)) return kAnswered;
    state_ = StateNow();
    used_ = store_.heap().used_bytes();
    if (state_ != State::kOver) return kNotYet;
    attempt_(true);
    return kAnswered;
  }

 private:
  enum class State { kForPages, kForReaders, kOver };

  State StateNow() const {
    if (store_.preparing_pages()) return State::kForPages;
    return ReadersMayMakeRoom(store_, bytes_) && Clock::now() < end_ ? State::kForReaders
                                                                     : State::kOver;
  }

  const Store& store_;
  const uint64_t bytes_;
  const std::function<bool(bool last)> attempt_;
  const Clock::time_point end_ = Clock::now() + kLongestWaitForReaders;
  State state_ = StateNow();
  uint64_t used_ = store_.heap().used_bytes();  // When it last looked.
};

}  // namespace

bool Allocator::RoomIsInSight(uint64_t bytes) {
  return store_.preparing_pages() || ReadersMayMakeRoom(store_, bytes) ||
         !liveness_.FindDead().empty();
}

WaitId Allocator::FindRoom(uint64_t owner_id, uint64_t bytes, RoomAttempt attempt,
                           std::function<void(const absl::Status&)> fail) {
  if (ReclaimDead() && attempt(false)) return 0;
  if (!store_.preparing_pages() && !ReadersMayMakeRoom(store_, bytes)) {
    attempt(true);
    return 0;
  }
  return waiting_.Add({owner_id,
                       {Awaited::Kind::kReaders},
                       BriefWait(store_, bytes, std::move(attempt)),
                       std::move(fail)});
}

void Allocator::TendPages() {
  store_.pages()->Work();
  if (store_.preparing_pages()) return;
  // The pages may be ready, or another program may have made room in the tmpfs.
  served_version_ = 0;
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
