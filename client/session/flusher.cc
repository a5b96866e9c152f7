#include "client/session/flusher.h"

#include <fcntl.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <string>
#include <system_error>
#include <vector>

#include <absl/strings/str_split.h>

#include "client/process/cancellation.h"
#include "client/process/fork.h"

namespace headfirst::internal {
namespace {

constinit std::atomic<int> flushers = 0;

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
         std::stoi(fields[kThreads]) <= flushers + 1;
}

}  // namespace

void Flusher::Wake() {
  const NoCancellation no_cancellation;
  const MutexLock lock(mutex_);
  changed_.notify_one();
  if (running_ || stopping_) return;
  if (thread_.joinable()) thread_.join();
  // The program's signals are not for this thread, which inherits the mask.
  sigset_t all;
  sigset_t before;
  sigfillset(&all);
  pthread_sigmask(SIG_SETMASK, &all, &before);
  try {
    thread_ = std::thread([this] { Run(); });
    running_ = true;
  } catch (const std::system_error&) {
    scheduled_ = false;  // Out of threads. The owner's next call does the work.
  }
  pthread_sigmask(SIG_SETMASK, &before, nullptr);
}

void Flusher::Stop() {
  MutexLock lock(mutex_);
  stopping_ = true;
  changed_.notify_one();
  std::thread thread = std::move(thread_);
  lock.unlock();
  if (!thread.joinable()) return;
  // A process's last thread runs the destructors of its statics, and that may be this one.
  thread.get_id() == std::this_thread::get_id() ? thread.detach() : thread.join();
}

bool Flusher::ShouldGiveUp() const { return stopping_ || ProgramHasEnded(); }

void Flusher::Run() {
  constexpr std::chrono::milliseconds kDelay(20);
  constexpr std::chrono::milliseconds kLongestIdle(250);
  ++flushers;
  MutexLock lock(mutex_);
  for (int failures = 0; changed_.wait_for(lock.native(), kLongestIdle, [this] {
         return scheduled_ || stopping_;
       }) && !changed_.wait_for(lock.native(), kDelay, [this] { return stopping_.load(); });) {
    scheduled_ = false;
    lock.unlock();
    failures = flush_() ? 0 : failures + 1;
    // A single failure is mostly a call that has the transport, and is not worth a look at /proc.
    if (failures != 0 && (failures % 16 != 0 || !ShouldGiveUp())) scheduled_ = true;
    lock.lock();
  }
  running_ = false;
  --flushers;
}

}  // namespace headfirst::internal
