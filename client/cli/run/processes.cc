#include "client/cli/run/processes.h"

#include <fcntl.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>

#include <algorithm>
#include <array>
#include <csignal>
#include <cstdio>
#include <cstring>
#include <filesystem>
#include <fstream>
#include <map>

#include <absl/strings/match.h>
#include <absl/strings/numbers.h>
#include <absl/strings/str_cat.h>
#include <absl/strings/str_split.h>
#include <absl/strings/strip.h>

#include "core/support/clock.h"
#include "core/support/handles.h"
#include "core/support/system_files.h"
#include "core/support/text.h"

namespace headfirst::cli {
namespace {

std::optional<rlimit> callers_descriptor_limit;

// The file that execvp would take, or nothing.
std::optional<std::string> FindProgram(const std::string& program) {
  const auto exists = [](const std::string& path) { return access(path.c_str(), F_OK) == 0; };
  if (absl::StrContains(program, '/'))
    return exists(program) ? std::optional(program) : std::nullopt;
  const char* folders = std::getenv("PATH");
  for (const absl::string_view folder : absl::StrSplit(folders ? folders : "/bin:/usr/bin", ':')) {
    const std::string path = absl::StrCat(folder.empty() ? "." : folder, "/", program);
    if (exists(path)) return path;
  }
  return std::nullopt;
}

// The kernel gives the same error for a missing program and for its missing interpreter.
std::string WhatIsMissing(const std::string& program) {
  const std::optional<std::string> path = FindProgram(program);
  if (!path && absl::StrContains(program, '/')) return "check its path";
  if (!path)
    return "it is not on the PATH; for a program in this directory, put ./ before its name";
  std::array<char, 256> start = {};
  std::ifstream(*path).getline(start.data(), start.size());
  absl::string_view line = start.data();
  if (!absl::ConsumePrefix(&line, "#!"))
    return Printable(*path) + " needs a dynamic loader that this system lacks: build it here";
  const absl::string_view interpreter =
      *absl::StrSplit(absl::StripLeadingAsciiWhitespace(line), absl::ByAnyChar(" \t")).begin();
  return absl::StrCat("the #! line of ", Printable(*path), " names the interpreter \"",
                      Printable(interpreter), "\", which is missing: ",
                      absl::EndsWith(interpreter, "\r") ? "give the file Unix line endings"
                                                        : "install it, or correct that line");
}

absl::Status CannotExec(const std::string& program, int error) {
  const std::string start =
      absl::StrCat("cannot start ", Quoted(program), " (", std::strerror(error), "): ");
  if (error == ENOENT) return absl::NotFoundError(start + WhatIsMissing(program));
  return absl::PermissionDeniedError(
      start + "`chmod +x` it, or put its interpreter before it, as in `python3 solver.py`");
}

// Without a controlling terminal, opening /dev/tty fails. With one, reading it would stop the
// process for good, since no shell knows of its group.
void LeaveGroupAndTerminal() {
  setpgid(0, 0);
  const UniqueFd terminal(open("/dev/tty", O_RDONLY | O_NONBLOCK | O_CLOEXEC));
  if (terminal.valid()) ioctl(terminal.get(), TIOCNOTTY);
}

}  // namespace

bool Ending::killed() const { return WIFSIGNALED(wait_status); }

int Ending::ShellStatus() const {
  return killed() ? kKilledBy + WTERMSIG(wait_status) : WEXITSTATUS(wait_status);
}

std::string Ending::Describe() const {
  if (!killed()) return absl::StrCat("exited with status ", WEXITSTATUS(wait_status));
  const int signal = WTERMSIG(wait_status);
  return absl::StrCat("was ended by signal ", signal, " (", strsignal(signal), ")");
}

absl::Status CannotFork(int error) {
  return absl::ResourceExhaustedError(
      absl::StrCat("cannot start a process (", std::strerror(error),
                   "): run fewer ranks, or raise the limit on processes or memory"));
}

absl::Status CannotMakePipe(int error) {
  return absl::ResourceExhaustedError(absl::StrCat("cannot make a pipe (", std::strerror(error),
                                                   "): run fewer ranks, or raise `ulimit -Hn`"));
}

void RaiseDescriptorLimit() {
  rlimit limit = {};
  if (getrlimit(RLIMIT_NOFILE, &limit) != 0) return;
  callers_descriptor_limit = limit;
  limit.rlim_cur = limit.rlim_max;
  setrlimit(RLIMIT_NOFILE, &limit);
}

absl::StatusOr<pid_t> Spawn(const std::vector<std::string>& command, const SpawnOptions& options) {
  std::vector<char*> words;
  words.reserve(command.size() + 1);
  for (const std::string& word : command) words.push_back(const_cast<char*>(word.c_str()));
  words.push_back(nullptr);

  // A successful exec closes this pipe, and one that fails writes its errno there.
  std::array<int, 2> ends = {};
  if (pipe2(ends.data(), O_CLOEXEC) != 0) return CannotMakePipe(errno);
  const UniqueFd reader(ends[0]);
  UniqueFd writer(ends[1]);
  const pid_t parent = getpid();
  const pid_t child = fork();
  if (child < 0) return CannotFork(errno);
  int error = 0;
  if (child == 0) {
    if (!options.shares_group) LeaveGroupAndTerminal();
    prctl(PR_SET_PDEATHSIG, options.on_orphaned);
    if (getppid() != parent) _exit(1);
    options.prepare();
    if (callers_descriptor_limit) setrlimit(RLIMIT_NOFILE, &*callers_descriptor_limit);
    sigset_t none;
    sigemptyset(&none);
    sigprocmask(SIG_SETMASK, &none, nullptr);
    execvp(words[0], words.data());
    error = errno;
    _exit(write(writer.get(), &error, sizeof error) > 0 ? 0 : 1);
  }
  writer = UniqueFd();
  if (read(reader.get(), &error, sizeof error) <= 0) return child;
  waitpid(child, nullptr, 0);
  return CannotExec(command[0], error);
}

bool Catches(pid_t pid, int signal) {
  for (const std::string& line : ReadLines(absl::StrCat("/proc/", pid, "/status"))) {
    absl::string_view digits = line;
    if (uint64_t mask = 0;
        absl::ConsumePrefix(&digits, "SigCgt:") && absl::SimpleHexAtoi(digits, &mask))
      return (mask >> (signal - 1) & 1) != 0;
  }
  return false;
}

std::set<pid_t> Children() {
  std::set<pid_t> children;
  std::error_code error;
  for (std::filesystem::directory_iterator entry("/proc", error), end; entry != end;
       entry.increment(error)) {
    pid_t pid = 0;
    siginfo_t ignored = {};
    // This reaps nothing, and fails for a process that is not a child.
    if (absl::SimpleAtoi(entry->path().filename().string(), &pid) &&
        waitid(P_PID, pid, &ignored, WEXITED | WNOHANG | WNOWAIT) == 0) {
      children.insert(pid);
    }
  }
  return children;
}

std::vector<ProcessInfo> Descendants(const std::set<pid_t>& spared) {
  std::multimap<pid_t, ProcessInfo> by_parent;
  for (const ProcessInfo& process : ReadAllProcesses()) {
    if (!spared.contains(process.pid)) by_parent.emplace(process.parent, process);
  }
  std::vector<ProcessInfo> found;
  const auto add_children = [&](pid_t parent) {
    while (auto child = by_parent.extract(parent)) found.push_back(std::move(child.mapped()));
  };
  add_children(getpid());
  for (size_t i = 0; i < found.size(); ++i) add_children(found[i].pid);
  return found;
}

void KillDescendants(const std::set<pid_t>& spared) {
  for (;;) {
    std::set<pid_t> children = Children();
    std::erase_if(children,
                  [&](pid_t pid) { return spared.contains(pid) || kill(pid, SIGKILL) != 0; });
    if (children.empty()) return;
    for (const pid_t pid : children) waitpid(pid, nullptr, 0);
  }
}

void EndDescendants(const std::set<pid_t>& spared) {
  for (const ProcessInfo& process : Descendants(spared)) {
    kill(process.pid, SIGTERM);
    kill(process.pid, SIGCONT);
  }
  sigset_t child_ended;
  sigemptyset(&child_ended);
  sigaddset(&child_ended, SIGCHLD);
  for (const absl::Time end = SteadyNow() + absl::Seconds(1); SteadyNow() < end;) {
    while (waitpid(-1, nullptr, WNOHANG) > 0) continue;
    if (std::ranges::includes(spared, Children())) return;
    const timespec left = absl::ToTimespec(end - SteadyNow());
    sigtimedwait(&child_ended, nullptr, &left);
  }
  KillDescendants(spared);
}

std::string LauncherLine(absl::string_view text) {
  return absl::StrCat("headfirst run: ", Printable(text), "\n");
}

void Report(absl::string_view text) { std::fputs(LauncherLine(text).c_str(), stderr); }

}  // namespace headfirst::cli
