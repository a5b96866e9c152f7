#include "client/session/flusher.h"

#include <fcntl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <condition_variable>
#include <csignal>
#include <set>
#include <string>
#include <system_error>
#include <vector>

#include <absl/strings/str_split.h>

#include "client/process/cancellation.h"
#include "client/process/fork.h"
#include "client/process/per_process.h"
#include "core/support/mutex.h"

namespace headfirst::internal {
namespace {

// What the flushers of one process share.
struct Shared {
  Mutex mutex;
  std::condition_variable changed;
  // These two change under the mutex.
  std::atomic<int> running = 0;
  std::atomic<int> pauses = 0;
  std::set<Flusher*> paused ABSL_GUARDED_BY(mutex);  // Those that have work and no thread.
  std::vector<pid_t> ending ABSL_GUARDED_BY(mutex);  // Threads that the kernel may still count.
};

bool HasGone(pid_t thread) { return syscall(SYS_tgkill, getpid(), thread, 0) != 0; }

// Whether main has left by pthread_exit, and only flushers remain.
bool ProgramHasEnded() {
  const PrivateFd file([] { return open("/proc/self/stat", O_RDONLY | O_CLOEXEC); });
  std::array<char, 1024> bytes = {};
  if (read(file.get(), bytes.data(), bytes.size() - 1) <= 0) return false;
  const std::string line = bytes.data();
  const std::vector<std::string> fields = absl::StrSplit(line.substr(line.rfind(')') + 2), ' ');
  constexpr size_t kState = 0;
  constexpr size_t kThreads = 17;  // The main thread counts, though it has ended.
  return fields.size() > kThreads && fields[kState] == "Z" &&
         std::stoi(fields[kThreads]) <= PerProcess<Shared>().running + 1;
}

}  // namespace

void Flusher::Wake() {
  const NoCancellation no_cancellation;
  Shared& shared = PerProcess<Shared>();
  const MutexLock lock(shared.mutex);
  shared.changed.notify_all();
  if (running_ || stopping_) return;
  if (shared.pauses == 0) return Start();
  shared.paused.insert(this);
}

void Flusher::Start() {
  if (thread_.joinable()) thread_.join();
  // The program's signals are not for this thread, which inherits the mask.
  sigset_t all;
  sigset_t before;
  sigfillset(&all);
  pthread_sigmask(SIG_SETMASK, &all, &before);
  try {
    thread_ = std::thread([this] { Run(); });
    running_ = true;
    ++PerProcess<Shared>().running;
  } catch (const std::system_error&) {
    scheduled_ = false;  // Out of threads. The owner's next call does the work.
  }
  pthread_sigmask(SIG_SETMASK, &before, nullptr);
}

void Flusher::Stop() {
  Shared& shared = PerProcess<Shared>();
  MutexLock lock(shared.mutex);
  stopping_ = true;
  shared.paused.erase(this);
  shared.changed.notify_all();
  std::thread thread = std::move(thread_);
  lock.unlock();
  if (!thread.joinable()) return;
  // A process's last thread runs the destructors of its statics, and that may be this one.
  thread.get_id() == std::this_thread::get_id() ? thread.detach() : thread.join();
}

bool Flusher::ShouldGiveUp() const { return stopping_ || ProgramHasEnded(); }

void Flusher::PauseAll() {
  const NoCancellation no_cancellation;
  const auto deadline = std::chrono::steady_clock::now() + std::chrono::seconds(1);
  Shared& shared = PerProcess<Shared>();
  MutexLock lock(shared.mutex);
  if (++shared.pauses > 1) return;
  shared.changed.notify_all();
  shared.changed.wait_until(lock.native(), deadline, [&] { return shared.running == 0; });
  const std::vector<pid_t> ending = std::exchange(shared.ending, {});
  lock.unlock();
  // Even a thread that has been joined is counted for a moment longer.
  while (!std::ranges::all_of(ending, HasGone) && std::chrono::steady_clock::now() < deadline)
    std::this_thread::sleep_for(std::chrono::microseconds(20));
}

void Flusher::ResumeAll() {
  const NoCancellation no_cancellation;
  Shared& shared = PerProcess<Shared>();
  const MutexLock lock(shared.mutex);
  if (shared.pauses == 0 || --shared.pauses > 0) return;
  for (Flusher* flusher : std::exchange(shared.paused, {})) {
    if (!flusher->running_) flusher->Start();
  }
}

void Flusher::Run() {
  constexpr std::chrono::milliseconds kDelay(20);
  constexpr std::chrono::milliseconds kLongestIdle(250);
  Shared& shared = PerProcess<Shared>();
  const auto hurried = [&] { return stopping_ || shared.pauses > 0; };
  MutexLock lock(shared.mutex);
  bool last = false;
  for (int failures = 0; !last || shared.pauses == 0;) {
    shared.changed.wait_for(lock.native(), kLongestIdle, [&] { return scheduled_ || hurried(); });
    if (!scheduled_) break;
    shared.changed.wait_for(lock.native(), kDelay, hurried);
    if (stopping_) break;
    last = shared.pauses > 0;
    scheduled_ = false;
    lock.unlock();
    failures = flush_() ? 0 : failures + 1;
    // A single failure is mostly a call that has the transport, and is not worth a look at /proc.
    if (failures != 0 && (failures % 16 != 0 || !ShouldGiveUp())) scheduled_ = true;
    lock.lock();
  }
  running_ = false;
  --shared.running;
  if (scheduled_ && !stopping_ && shared.pauses > 0) shared.paused.insert(this);
  std::erase_if(shared.ending, HasGone);
  shared.ending.push_back(static_cast<pid_t>(syscall(SYS_gettid)));
  shared.changed.notify_all();
}

}  // namespace headfirst::internal
