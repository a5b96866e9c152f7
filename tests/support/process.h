// Real processes, for tests and benchmarks. Each dies with its handle, or with its parent.
#pragma once

#include <sys/types.h>

#include <csignal>
#include <functional>
#include <optional>
#include <string>
#include <vector>

#include <absl/time/time.h>

#include "core/support/handles.h"
#include "headfirst/client.h"
#include "tests/support/scratch.h"

namespace headfirst::testing {

#if defined(__SANITIZE_THREAD__) || defined(__SANITIZE_ADDRESS__)
inline constexpr bool kSanitized = true;
#else
inline constexpr bool kSanitized = false;
#endif

// Timeouts for a call that is not to wait, and for one that is not to time out.
inline constexpr absl::Duration kNow = absl::ZeroDuration();
inline constexpr absl::Duration kLong = absl::Minutes(1);

// Polls until `condition` holds. False if it never does.
bool Eventually(const std::function<bool()>& condition, absl::Duration limit = absl::Seconds(30));

// One end of a line between two processes.
class Line {
 public:
  explicit Line(UniqueFd socket = UniqueFd()) : socket_(std::move(socket)) {}

  void Say(uint64_t number = 0) const;
  // Throws if the other end has gone, or stays silent for minutes.
  uint64_t Hear() const;
  int fd() const { return socket_.get(); }

 private:
  UniqueFd socket_;
};

class Process {
 public:
  // Runs `body` in a forked child, which exits with 0 unless it returns false or throws.
  explicit Process(const std::function<bool(const Line&)>& body);
  Process(Process&& other) noexcept;
  Process& operator=(Process&& other) noexcept;
  ~Process() { Kill(); }

  pid_t pid() const { return pid_; }
  const Line& line() const { return line_; }

  // A figure of /proc/PID/status, such as "RssAnon".
  uint64_t ResidentBytes(const std::string& kind = "RssAnon") const;

  void Signal(int signal) const;
  // Stops it with SIGSTOP, and returns once it has stopped.
  void Pause() const;
  // The exit code, or 128 plus the signal.
  int Wait();
  // The same without waiting.
  std::optional<int> Poll();
  int Kill();

 private:
  std::optional<int> Reap(int flags);

  pid_t pid_ = 0;
  Line line_;
  std::optional<int> exit_code_;
};

// Closes this descriptor and all higher ones, as closefrom() does from glibc 2.34.
void CloseFrom(int first);

// Never returns.
[[noreturn]] void SleepForever();

// A headfirstd in a directory of its own.
class Daemon {
 public:
  // Starts it, under the command `wrapper` if there is one, and waits until it is ready.
  explicit Daemon(std::vector<std::string> flags = {}, std::vector<std::string> wrapper = {});
  ~Daemon();

  const std::string& dir() const { return dir_; }
  Process& process() { return *process_; }
  Client Connect(ClientOptions options = {}) const;
  std::string Log() const;

  // Kills it if it runs, and starts it again without waiting.
  void Launch(const std::vector<std::string>& more_flags = {});
  // The same, then waits. False if it exits instead of getting ready.
  bool Restart(const std::vector<std::string>& more_flags = {});

 private:
  const Scratch root_;
  const std::string dir_ = root_.path() + "/dir";
  std::vector<std::string> flags_;
  std::vector<std::string> wrapper_;
  std::optional<Process> process_;
};

}  // namespace headfirst::testing
