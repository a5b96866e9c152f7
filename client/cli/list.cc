#include "client/cli/list.h"

#include <sys/stat.h>

#include <absl/strings/str_cat.h>
#include <absl/strings/str_format.h>
#include <absl/strings/str_join.h>
#include <nlohmann/json.hpp>

#include "client/cli/names.h"
#include "client/cli/stub.h"
#include "core/support/directory.h"
#include "core/support/system_files.h"
#include "core/support/text.h"
#include "headfirst/size.h"

namespace headfirst::cli {
namespace {

struct RunningDaemon {
  std::string directory;
  ProcessInfo process;
  uint64_t memory_bytes = 0;  // That its region takes.
};

// A daemon in a container is left out, unless its directory has the same path here.
std::vector<RunningDaemon> FindRunningDaemons() {
  std::vector<RunningDaemon> daemons;
  for (const ProcessInfo& process : ReadAllProcesses()) {
    struct stat file = {};
    if (process.name != kDaemonProgram ||
        stat(absl::StrCat("/proc/", process.pid).c_str(), &file) != 0 || file.st_uid != geteuid())
      continue;
    for (const auto& [directory, inode] : RegionsMappedBy(process.pid)) {
      if (stat(EntryPath(directory, kRegionEntry).c_str(), &file) != 0 || file.st_ino != inode)
        continue;
      daemons.push_back({directory, process, static_cast<uint64_t>(file.st_blocks) * S_BLKSIZE});
      break;
    }
  }
  return daemons;
}

std::vector<std::string> ArgumentsOf(pid_t pid) {
  return ReadLines(absl::StrCat("/proc/", pid, "/cmdline"), '\0');
}

// A private daemon is known by the job or the program that it serves.
std::string CommandOf(const ProcessInfo& daemon) {
  std::vector<std::string> words = ArgumentsOf(daemon.pid);
  if (std::ranges::count(words, "--temporary") != 0) words = ArgumentsOf(daemon.parent);
  if (!words.empty()) words[0].erase(0, words[0].rfind('/') + 1);
  return absl::StrJoin(words, " ");
}

// Who is missing at one of its barriers at this moment.
std::string MissingAt(const RunningDaemon& daemon) {
  absl::StatusOr<Stub> stub = Stub::Open({.dir = daemon.directory}, absl::Seconds(1));
  const absl::StatusOr<v1::ListNamesResponse> names = stub.ok() ? stub->Names() : stub.status();
  if (!names.ok()) return "(the daemon does not answer)";
  for (const v1::NameInfo& info : names->names()) {
    if (std::string missing = DescribeMissing(*stub, info); !missing.empty()) return missing;
  }
  return "";
}

std::string FormatAge(uint64_t seconds) {
  return absl::StrFormat("%d:%02d:%02d", seconds / 3600, seconds / 60 % 60, seconds % 60);
}

}  // namespace

Outcome ListDaemons(const CommonOptions& common) {
  constexpr size_t kCommandWidth = 100;
  Json rows = Json::array();
  Table table = {{"directory", "pid", "age", "memory", "missing", "command"}};
  for (const RunningDaemon& daemon : FindRunningDaemons()) {
    const std::string command = CommandOf(daemon.process);
    const std::string missing = MissingAt(daemon);
    rows.push_back({{"directory", daemon.directory},
                    {"pid", daemon.process.pid},
                    {"command", command},
                    {"age_seconds", daemon.process.age_seconds},
                    {"memory_bytes", daemon.memory_bytes},
                    {"missing", missing}});
    table.push_back(
        {daemon.directory, absl::StrCat(daemon.process.pid), FormatAge(daemon.process.age_seconds),
         FormatSize(daemon.memory_bytes), missing.empty() ? "-" : missing,
         command.size() > kCommandWidth ? command.substr(0, kCommandWidth) + "..." : command});
  }
  common.json ? PrintJson(Json{{"daemons", rows}}) : PrintTable(table, "lrrrll");
  return Exit::kYes;
}

absl::Status ChooseRunningDaemon(CommonOptions& common) {
  const char* variable = std::getenv("HEADFIRST_DIR");
  if (!common.dir.empty() || (variable != nullptr && *variable != '\0') ||
      !absl::IsUnavailable(Stub::Open(common).status()))
    return absl::OkStatus();
  const std::vector<RunningDaemon> daemons = FindRunningDaemons();
  if (daemons.size() > 1) {
    return absl::UnavailableError(
        absl::StrCat("no daemon runs in ", DefaultDirectory(), ", and ", daemons.size(),
                     " run elsewhere: see `headfirst list`, and choose one with --dir"));
  }
  if (daemons.empty()) return absl::OkStatus();
  common.dir = daemons[0].directory;
  absl::FPrintF(stderr, "headfirst: using the only running daemon, in %s\n", Printable(common.dir));
  return absl::OkStatus();
}

}  // namespace headfirst::cli
