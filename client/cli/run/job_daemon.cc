#include "client/cli/run/job_daemon.h"

#include <fcntl.h>

#include <array>
#include <climits>
#include <csignal>
#include <cstdlib>
#include <filesystem>

#include <absl/strings/ascii.h>
#include <absl/strings/str_cat.h>

#include "core/support/status_macros.h"

namespace headfirst::cli {
namespace {

constexpr int kMostFailedStarts = 5;

// The one beside this program, which is of the same version, or else the one on the PATH.
std::string FindDaemon() {
  std::error_code error;
  const std::string beside =
      std::filesystem::read_symlink("/proc/self/exe", error).replace_filename("headfirstd");
  return !error && access(beside.c_str(), F_OK) == 0 ? beside : "headfirstd";
}

// Variables that were meant for another daemon go. Those set here yield to the user's options.
void SetDaemonEnvironment() {
  std::vector<std::string> names;
  for (char** entry = environ; *entry != nullptr; ++entry) {
    const std::string_view variable = *entry;
    if (variable.starts_with("HEADFIRST_"))
      names.emplace_back(variable.substr(0, variable.find('=')));
  }
  for (const std::string& name : names) unsetenv(name.c_str());
  setenv("HEADFIRST_SIZE", "auto", 1);
  setenv("HEADFIRST_LOG_LEVEL", "warn", 1);
}

}  // namespace

JobDaemon::JobDaemon(std::string directory, const std::vector<std::string>& options, Relay& relay)
    : relay_(relay),
      directory_(std::move(directory)),
      command_{FindDaemon(), "--temporary", absl::StrCat("--parent-pid=", getpid()),
               "--dir=" + directory_} {
  for (const std::string& option : options) {
    // The directory is fresh anyway, and a restart must discard nothing.
    if (!option.starts_with("--fresh")) command_.push_back(option);
    listens_ |= option.starts_with("--listen") || option.starts_with("--http");
  }
}

absl::Status JobDaemon::Start() {
  std::array<int, 2> ends = {};
  if (pipe2(ends.data(), O_CLOEXEC) != 0) return CannotMakePipe(errno);
  output_ = UniqueFd(ends[0]);
  const UniqueFd writer(ends[1]);
  ready_ = false;
  const auto prepare = [&] {
    dup2(writer.get(), STDOUT_FILENO);
    SetDaemonEnvironment();
  };
  HF_ASSIGN_OR_RETURN(pid_, Spawn(command_, {.on_orphaned = SIGTERM, .prepare = prepare}));
  return absl::OkStatus();
}

void JobDaemon::ReadOutput() {
  std::string line(PIPE_BUF, '\0');
  line.resize(std::max<ssize_t>(read(output_.get(), line.data(), line.size()), 0));
  output_ = UniqueFd();
  if (!line.starts_with("headfirstd ready")) return;
  if (listens_) relay_.Report(absl::StripAsciiWhitespace(line));  // It tells the ports.
  ready_ = has_served_ = true;
  failed_starts_ = 0;
}

absl::Status JobDaemon::Restart(const Ending& ending, const std::string& cause) {
  pid_ = 0;
  if (!has_served_ && ending.ShellStatus() == static_cast<int>(Exit::kUsage)) {
    return absl::InvalidArgumentError(
        "what stands before -- goes to headfirstd, except for what `headfirst run --help` lists");
  }
  if (!ready_ && (++failed_starts_ == kMostFailedStarts || (!has_served_ && !ending.killed())))
    return absl::UnavailableError("the daemon cannot start: it " + ending.Describe() + cause);
  relay_.Report("the daemon " + ending.Describe() + cause + "; starting it again");
  return Start();
}

// The supervisor does nothing else during a call, so none may take long.
absl::StatusOr<Stub> JobDaemon::Connect() const {
  return Stub::Open({.dir = directory_}, absl::Seconds(1));
}

absl::Status JobDaemon::RemoveBarriersAndPipes() const {
  HF_ASSIGN_OR_RETURN(Stub stub, Connect());
  HF_ASSIGN_OR_RETURN(const v1::ListNamesResponse list, stub.Names());
  for (const v1::NameInfo& info : list.names()) {
    if (info.kind() != v1::BARRIER && info.kind() != v1::PIPE) continue;
    v1::UnpublishRequest request;
    request.set_pid(getpid());
    request.set_name(info.name());
    absl::Status status = stub.Call<v1::UnpublishResponse>("Unpublish", request).status();
    if (absl::IsUnavailable(status) || absl::IsDeadlineExceeded(status)) return status;
  }
  return absl::OkStatus();
}

void JobDaemon::MarkPreempted(const std::vector<pid_t>& pids) const {
  absl::StatusOr<Stub> stub = Connect();
  if (!stub.ok() || !stub->BecomeAdmin().ok()) return;
  v1::MarkPreemptedRequest request;
  request.mutable_pids()->Add(pids.begin(), pids.end());
  stub->Call<v1::MarkPreemptedResponse>("MarkPreempted", request).IgnoreError();
}

absl::StatusOr<v1::ListNamesResponse> JobDaemon::Names() const {
  HF_ASSIGN_OR_RETURN(Stub stub, Connect());
  return stub.Names();
}

}  // namespace headfirst::cli
