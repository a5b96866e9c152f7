#include "server/loop/loop.h"

#include <sched.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>

#include <array>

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
  const Lock lock(*loop);
  loop->Watch(loop->wake_.get(), [fd = loop->wake_.get()] {
    eventfd_t count = 0;
    eventfd_read(fd, &count);
  });
  return loop;
}

void Loop::Acquire() ABSL_NO_THREAD_SAFETY_ANALYSIS {
  ++contenders_;
  const std::lock_guard next(turnstile_);
  mutex_.lock();
  --contenders_;
}

void Loop::Release() ABSL_NO_THREAD_SAFETY_ANALYSIS { mutex_.unlock(); }

// What was done under the lock may have shortened a chore's period.
Loop::Lock::~Lock() {
  if (loop_.NextChore() < loop_.asleep_until_) loop_.Wake();
  loop_.Release();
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

// A client needs about as long to take in a large answer as the loop did to make it.
Loop::Clock::time_point Loop::NoteWork(Clock::time_point begun) {
  constexpr int kBurst = 8;
  const bool quick = begun - last_work_ < poll_ + allowance_;
  // One slow request does not end a burst: the sleep that followed would make the next ones slow.
  quick_requests_ = std::clamp(quick_requests_ + (quick ? 1 : -2), 0, 2 * kBurst);
  last_work_ = Clock::now();
  allowance_ = std::min(2 * (last_work_ - begun), 8 * poll_);
  return last_work_ + allowance_ + (quick_requests_ >= kBurst ? poll_ : poll_ / 8);
}

void Loop::PollWhileBusy() {
  // How long a descriptor or a chore may have to wait for its turn.
  constexpr std::chrono::microseconds kLongestTurn(20);
  // Longer than a Python client takes from one call to its next. Yielding in between would cost
  // that client two context switches a call whenever another process wants this core.
  constexpr std::chrono::microseconds kSpin(12);
  Clock::time_point now = Clock::now();
  Clock::time_point poll_until = now;
  Clock::time_point spin_until = now;
  Clock::time_point next_turn = now + kLongestTurn;
  // How much more this core's clients have needed it lately than the others have needed theirs.
  constexpr int kExcessToMove = 12;
  int excess = 0;
  // A yield puts the loop behind every client on its core, while those on the others wait for it.
  // So with more clients than this it keeps its core, and only sleeps once the polling time is
  // over.
  constexpr int kCrowd = 8;
  // Several time slices, since a client that waits for a core does not count as active.
  constexpr std::chrono::milliseconds kCrowdLasts(20);
  for (; !stopping_; now = Clock::now()) {
    const auto [here, elsewhere, active_clients] = poller_->Poll(now);
    if (const bool woken = std::exchange(awake_, false); woken || here.any || elsewhere.any) {
      poll_until = NoteWork(woken ? woken_at_ : now);
      spin_until = elsewhere.any && !elsewhere.waiting ? last_work_ + kSpin : now;
      if (elsewhere.any && active_clients > kCrowd) crowded_until_ = now + kCrowdLasts;
      excess = std::clamp(excess + here.demand() - elsewhere.demand(), 0, kExcessToMove);
      if (now < crowded_until_) {
        spin_until = poll_until = last_work_ + allowance_ + poll_;
      } else if (excess == kExcessToMove && here.succeeded) {
        MoveToAnotherCore();
        excess = 0;
      }
    } else if (now >= (yielder_.IsWorthwhile(now) ? poll_until : spin_until) &&
               poller_->StopPolling()) {
      return;
    } else if (now < spin_until) {
      Pause();
    } else {  // On a busy machine, the next request needs this core.
      Release();
      yielder_.Yield(now);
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
  Release();
  const int ready =
      epoll_wait(epoll_.get(), events.data(), events.size(), static_cast<int>(timeout.count()));
  Acquire();
  asleep_until_ = {};
  if (ready > 0) woken_at_ = Clock::now();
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
