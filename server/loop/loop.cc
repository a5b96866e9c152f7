#include "server/loop/loop.h"

#include <sched.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>

#include <array>
#include <thread>

#include "core/support/spin.h"

namespace headfirst::server {
namespace {

// The kernel tends to wake the loop on its client's core and leave it there, though another is
// idle. Each call then costs two context switches.
void MoveToAnotherCore() {
  cpu_set_t allowed;
  if (sched_getaffinity(0, sizeof allowed, &allowed) != 0 || CPU_COUNT(&allowed) < 2) return;
  cpu_set_t others = allowed;
  CPU_CLR(sched_getcpu(), &others);
  if (sched_setaffinity(0, sizeof others, &others) == 0)
    sched_setaffinity(0, sizeof allowed, &allowed);
}

}  // namespace

absl::StatusOr<std::unique_ptr<Loop>> Loop::Create(Clock::duration poll) {
  UniqueFd epoll(epoll_create1(EPOLL_CLOEXEC));
  UniqueFd wake(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK));
  if (!epoll.valid() || !wake.valid()) return absl::ErrnoToStatus(errno, "cannot start the loop");
  std::unique_ptr<Loop> loop(new Loop(std::move(epoll), std::move(wake), poll));
  loop->Watch(loop->wake_.get(), [fd = loop->wake_.get()] {
    eventfd_t count = 0;
    eventfd_read(fd, &count);
  });
  return loop;
}

void Loop::Acquire() {
  ++contenders_;
  const std::lock_guard next(turnstile_);
  mutex_.lock();
  --contenders_;
}

// What was done under the lock may have shortened a chore's period.
Loop::Lock::~Lock() {
  if (loop_.NextChore() < loop_.asleep_until_) loop_.Wake();
  loop_.mutex_.unlock();
}

void Loop::Every(std::function<Clock::duration()> period, std::function<void()> chore) {
  chores_.push_back({std::move(period), std::move(chore)});
}

void Loop::Every(Clock::duration period, std::function<void()> chore) {
  Every([period] { return period; }, std::move(chore));
}

void Loop::Watch(int fd, std::function<void()> callback) {
  epoll_event event = {.events = EPOLLIN, .data = {.fd = fd}};
  epoll_ctl(epoll_.get(), EPOLL_CTL_ADD, fd, &event);
  callbacks_[fd] = std::move(callback);
}

void Loop::Unwatch(int fd) {
  epoll_ctl(epoll_.get(), EPOLL_CTL_DEL, fd, nullptr);
  callbacks_.erase(fd);
}

void Loop::Run() {
  const Lock lock(*this);
  while (!stopping_) {
    RunChores(Clock::now());
    if (!stopping_) Sleep(NextChore());
    if (awake_) PollWhileBusy();
  }
}

Loop::Clock::time_point Loop::NoteWork() {
  constexpr int kBurst = 8;
  const Clock::time_point now = Clock::now();
  const bool quick = now - std::exchange(last_work_, now) < poll_;
  quick_requests_ = quick ? std::min(quick_requests_ + 1, kBurst) : 0;
  return now + (quick_requests_ == kBurst ? poll_ : poll_ / 8);
}

void Loop::PollWhileBusy() {
  // How long a descriptor or a chore may have to wait for its turn.
  constexpr std::chrono::microseconds kLongestTurn(20);
  // Each pass reads the clock, which takes about as long as a Pause.
  constexpr int kPassesBeforeYield = kPausesBeforeYield / 2;
  Clock::time_point now = Clock::now();
  Clock::time_point poll_until = now;
  Clock::time_point next_turn = now + kLongestTurn;
  // So many passes running, each for this core alone, show a client that is calling flat out.
  constexpr int kPassesBeforeMoving = 12;
  int passes_for_this_core = 0;
  for (int idle_passes = 0; !stopping_; now = Clock::now()) {
    const Poller::Found found = poller_->Poll(now);
    if (std::exchange(awake_, false) || found != Poller::Found::kNothing) {
      poll_until = NoteWork();
      const bool shares_core = found == Poller::Found::kWorkFromThisCore;
      idle_passes = shares_core ? kPassesBeforeYield : 0;
      passes_for_this_core = shares_core ? passes_for_this_core + 1 : 0;
      if (passes_for_this_core == kPassesBeforeMoving) MoveToAnotherCore();
    } else if (now >= poll_until && poller_->StopPolling()) {
      return;
    } else if (++idle_passes < kPassesBeforeYield) {
      Pause();
    } else {  // On a busy machine, the next request needs this core.
      mutex_.unlock();
      std::this_thread::yield();
      Acquire();
    }
    if (now >= next_turn || contenders_.load(std::memory_order_relaxed) != 0) {
      RunChores(now);
      Sleep(now);
      next_turn = now + kLongestTurn;
    }
  }
}

void Loop::Stop() {
  stopping_ = true;
  Wake();
}

void Loop::RunChores(Clock::time_point now) {
  for (Chore& chore : chores_) {
    if (now < chore.last_run + chore.period()) continue;
    chore.last_run = now;
    chore.run();
  }
}

Loop::Clock::time_point Loop::NextChore() const {
  Clock::time_point next = Clock::time_point::max();
  for (const Chore& chore : chores_) next = std::min(next, chore.last_run + chore.period());
  return next;
}

void Loop::Sleep(Clock::time_point until) {
  using std::chrono::milliseconds;
  const auto timeout = std::clamp<milliseconds>(
      std::chrono::ceil<milliseconds>(until - Clock::now()), {}, std::chrono::hours(1));
  std::array<epoll_event, 64> events;
  asleep_until_ = until;
  mutex_.unlock();
  const int ready =
      epoll_wait(epoll_.get(), events.data(), events.size(), static_cast<int>(timeout.count()));
  Acquire();
  asleep_until_ = {};
  for (int i = 0; i < ready; ++i) {
    const auto found = callbacks_.find(int{events[i].data.fd});
    if (found == callbacks_.end()) continue;
    const std::function<void()> callback = found->second;  // It may unwatch itself.
    callback();
  }
}

void Loop::Wake() {
  asleep_until_ = {};
  eventfd_write(wake_.get(), 1);
}

}  // namespace headfirst::server
