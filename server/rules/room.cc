// The rules for parking a call, and for serving those who wait for room.
#include "server/rules/allocator.h"

namespace headfirst::server {
namespace {

using Clock = std::chrono::steady_clock;

// How long a request waits for the readers of freed blocks to close them. A reader that takes
// longer is probably still using its block, so the request is refused.
constexpr std::chrono::milliseconds kTimeToClose(500);
// The bound on the whole wait, even if readers keep closing blocks.
constexpr std::chrono::seconds kLongestWaitForReaders(2);

bool ReadersMayMakeRoom(const Store& store, uint64_t bytes) {
  const uint64_t unused = store.region().size() - store.heap().footprint_bytes();
  return store.closing_bytes() != 0 && bytes <= unused + store.closing_bytes() &&
         Clock::now() < store.last_closing() + kTimeToClose;
}

// A request that did not ask to wait, but is parked because room is about to come.
class BriefWait {
 public:
  using Retry = std::function<std::optional<Wait>(Attempt)>;

  BriefWait(const Store& store, uint64_t bytes, Retry retry)
      : store_(store), bytes_(bytes), retry_(std::move(retry)) {}

  std::optional<Wait> operator()() {
    if (store_.reading_pending()) return Wait{.others_may_pass = true};
    if (IsWorthTrying() && !retry_(Attempt::kAgain)) return std::nullopt;
    state_ = StateNow();
    used_ = store_.heap().used_bytes();
    return state_ == State::kOver ? retry_(Attempt::kLast) : Wait{.others_may_pass = true};
  }

 private:
  enum class State { kForReading, kForPages, kForReaders, kOver };

  bool IsWorthTrying() const {
    if (state_ == State::kForReading) return true;
    if (store_.preparing_pages()) return false;
    return state_ == State::kForPages || used_ != store_.heap().used_bytes() ||
           StateNow() == State::kOver;
  }

  State StateNow() const {
    if (store_.reading_pending()) return State::kForReading;
    if (store_.preparing_pages()) return State::kForPages;
    return ReadersMayMakeRoom(store_, bytes_) && Clock::now() < end_ ? State::kForReaders
                                                                     : State::kOver;
  }

  const Store& store_;
  const uint64_t bytes_;
  const Retry retry_;
  const Clock::time_point end_ = Clock::now() + kLongestWaitForReaders;
  State state_ = StateNow();
  uint64_t used_ = store_.heap().used_bytes();  // When it last looked.
};

}  // namespace

bool Allocator::IsRoomPending(uint64_t bytes) const {
  return store_.reading_pending() || store_.preparing_pages() || ReadersMayMakeRoom(store_, bytes);
}

WaitId Allocator::Park(uint64_t owner_id, const Wait& wait, Retry retry,
                       std::function<void(const absl::Status&)> fail) {
  if (wait.awaited.kind != Awaited::Kind::kPendingRoom) {
    const WaitId id =
        waiting_.Add({owner_id, wait.awaited, std::bind_front(std::move(retry), Attempt::kAgain),
                      std::move(fail)});
    if (wait.awaited.kind == Awaited::Kind::kRoom && store_.reading_pending())
      undecided_.push_back(id);
    return id;
  }
  if (ReclaimDead() && !retry(Attempt::kAgain)) return 0;
  if (!IsRoomPending(wait.bytes)) {
    retry(Attempt::kLast);
    return 0;
  }
  return waiting_.Add(
      {owner_id, wait.awaited, BriefWait(store_, wait.bytes, std::move(retry)), std::move(fail)});
}

void Allocator::WorkOnPages() {
  store_.pages()->Work();
  if (store_.preparing_pages()) return;
  // The pages may be ready, or another program may have made room in the tmpfs.
  ServeRoomWaiters();
  ServeWaiters();
}

void Allocator::UseReading() {
  std::erase_if(undecided_,
                [&](WaitId id) { return !waiting_.Retry(id) || !store_.reading_pending(); });
  ServeRoomWaiters();
  WorkOnPages();
  ServeWaiters();
}

void Allocator::CancelWait(WaitId id) {
  waiting_.Cancel(id);
  ServeWaiters();
}

void Allocator::ServeWaiters() {
  if (store_.queues().changed()) queues_.ServeWaiters();
  store_.FreeUnheld();
  if (waiting_.size() != 0 && (waiting_.TakeAnyLeft() || served_version_ != store_.version()))
    ServeRoomWaiters();
}

void Allocator::ServeRoomWaiters() {
  waiting_.ServeAll(Awaited::Kind::kRoom);
  waiting_.Serve({Awaited::Kind::kPendingRoom});
  served_version_ = store_.version();
}

}  // namespace headfirst::server
