#include "tests/support/process.h"

#include <fcntl.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/wait.h>

#include <algorithm>
#include <array>
#include <filesystem>
#include <iostream>

#include <absl/time/clock.h>

namespace headfirst::testing {

bool Eventually(const std::function<bool()>& condition, absl::Duration limit) {
  for (const absl::Time end = absl::Now() + limit; !condition();) {
    if (absl::Now() > end) return false;
    absl::SleepFor(absl::Milliseconds(1));
  }
  return true;
}

void Line::Say(uint64_t number) const { send(fd(), &number, sizeof number, MSG_NOSIGNAL); }

uint64_t Line::Hear() const {
  uint64_t number = 0;
  if (TEMP_FAILURE_RETRY(recv(fd(), &number, sizeof number, MSG_WAITALL)) != sizeof number) {
    throw std::runtime_error("the other process has gone or hangs");
  }
  return number;
}

Process::Process(const std::function<bool(const Line&)>& body) {
  std::array<int, 2> ends = {};
  if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) != 0) {
    throw std::system_error(errno, std::generic_category(), "socketpair");
  }
  const timeval limit = {.tv_sec = 180};
  for (const int end : ends) setsockopt(end, SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof limit);
  line_ = Line(UniqueFd(ends[0]));
  const Line to_parent((UniqueFd(ends[1])));
  std::fflush(nullptr);
  pid_ = fork();
  if (pid_ < 0) throw std::system_error(errno, std::generic_category(), "fork");
  if (pid_ > 0) return;

  prctl(PR_SET_PDEATHSIG, SIGKILL);
  line_ = Line();
  try {
    _exit(body(to_parent) ? 0 : 1);
  } catch (const std::exception& error) {
    std::cerr << "child " << getpid() << ": " << error.what() << std::endl;
    _exit(1);
  }
}

Process::Process(Process&& other) noexcept
    : pid_(other.pid_),
      line_(std::move(other.line_)),
      exit_code_(std::exchange(other.exit_code_, -1)) {}

Process& Process::operator=(Process&& other) noexcept {
  std::swap(pid_, other.pid_);
  std::swap(line_, other.line_);
  std::swap(exit_code_, other.exit_code_);
  return *this;
}

uint64_t Process::ResidentBytes(const std::string& kind) const {
  const std::string status = ReadFile("/proc/" + std::to_string(pid_) + "/status");
  return std::stoull(status.substr(status.find(kind + ":") + kind.size() + 1)) * 1024;
}

void Process::Signal(int signal) const {
  if (!exit_code_) kill(pid_, signal);
}

void Process::Pause() const {
  Signal(SIGSTOP);
  siginfo_t info = {};
  waitid(P_PID, pid_, &info, WSTOPPED | WEXITED | WNOWAIT);
}

std::optional<int> Process::Reap(int flags) {
  if (int status = 0; !exit_code_ && TEMP_FAILURE_RETRY(waitpid(pid_, &status, flags)) == pid_) {
    exit_code_ = WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
  }
  return exit_code_;
}

int Process::Wait() { return Reap(0).value_or(-1); }
std::optional<int> Process::Poll() { return Reap(WNOHANG); }

int Process::Kill() {
  Signal(SIGKILL);
  return Wait();
}

void CloseFrom(int first) {
  int last = 0;
  for (const auto& entry : std::filesystem::directory_iterator("/proc/self/fd")) {
    last = std::max(last, std::stoi(entry.path().filename()));
  }
  for (int fd = first; fd <= last; ++fd) close(fd);
}

void SleepForever() {
  for (;;) pause();
}

Daemon::Daemon(std::vector<std::string> flags, std::vector<std::string> wrapper)
    : flags_(std::move(flags)), wrapper_(std::move(wrapper)) {
  if (!Restart()) throw std::runtime_error("the daemon did not start: " + Log());
}

Daemon::~Daemon() {
  process_.reset();
  if (const std::string log = Log();
      log.find("Sanitizer") != log.npos || log.find("runtime error") != log.npos) {
    std::cerr << log;
    std::abort();
  }
}

Client Daemon::Connect(ClientOptions options) const {
  options.dir = dir_;
  return Client::Connect(options).value();
}

std::string Daemon::Log() const { return ReadFile(root_.path() + "/log"); }

void Daemon::Launch(const std::vector<std::string>& more_flags) {
  std::vector<std::string> words = wrapper_;
  if (const char* emulator = std::getenv("HEADFIRST_EMULATOR")) words.emplace_back(emulator);
  words.insert(words.end(), {HEADFIRST_BIN_DIR "/headfirstd", "--dir", dir_});
  words.insert(words.end(), flags_.begin(), flags_.end());
  words.insert(words.end(), more_flags.begin(), more_flags.end());
  std::vector<char*> argv(words.size() + 1);
  std::ranges::transform(words, argv.begin(), [](std::string& word) { return word.data(); });
  const UniqueFd log(
      open((root_.path() + "/log").c_str(), O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600));
  if (process_) process_->Kill();
  process_ = Process([&](const Line& parent) {
    dup2(parent.fd(), STDOUT_FILENO);
    dup2(log.get(), STDERR_FILENO);
    return execvp(argv[0], argv.data()) == 0;
  });
}

bool Daemon::Restart(const std::vector<std::string>& more_flags) {
  Launch(more_flags);
  for (char c = 0; read(process_->line().fd(), &c, 1) == 1;) {
    if (c == '\n') return true;  // The end of the ready line.
  }
  process_->Wait();
  return false;
}

}  // namespace headfirst::testing
