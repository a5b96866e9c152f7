// Starts, finds and ends the processes of a job. For single-threaded callers only.
#pragma once

#include <sys/types.h>

#include <functional>
#include <set>
#include <string>
#include <vector>

#include <absl/status/statusor.h>

#include "core/support/process_info.h"

namespace headfirst::cli {

// A shell gives this plus the number of the signal that ended a command.
inline constexpr int kKilledBy = 128;

struct Ending {
  pid_t pid = 0;
  int wait_status = 0;

  bool killed() const;
  int ShellStatus() const;
  // Such as "exited with status 3".
  std::string Describe() const;
};

struct SpawnOptions {
  // The child gets this signal if this process dies.
  int on_orphaned = 0;
  // Whether it stays in this process's group, and so can use the terminal. Otherwise it gets a
  // group of its own, and no controlling terminal.
  bool shares_group = false;
  // Runs in the child before exec.
  std::function<void()> prepare;
};
// NOT_FOUND if there is no such program.
absl::StatusOr<pid_t> Spawn(const std::vector<std::string>& command, const SpawnOptions& options);
absl::Status CannotFork(int error);
absl::Status CannotMakePipe(int error);

// For this process alone: what it spawns gets the caller's limit.
void RaiseDescriptorLimit();

// Whether the process has a handler for the signal.
bool Catches(pid_t pid, int signal);

std::set<pid_t> Children();
// Less the children that are spared, and their descendants.
std::vector<ProcessInfo> Descendants(const std::set<pid_t>& spared = {});

// Kills and reaps the children that are not spared, and then theirs.
// REQUIRES: this process is a subreaper, so that orphans become its children.
void KillDescendants(const std::set<pid_t>& spared);
// The same, after SIGTERM and a moment in which they may remove their files.
// REQUIRES: SIGCHLD is blocked.
void EndDescendants(const std::set<pid_t>& spared);

// The text as a line of the launcher's own, and that line on standard error.
std::string LauncherLine(absl::string_view text);
void Report(absl::string_view text);

}  // namespace headfirst::cli
