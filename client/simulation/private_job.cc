#include "client/simulation/private_job.h"

#include <dlfcn.h>
#include <sched.h>
#include <spawn.h>
#include <sys/socket.h>
#include <sys/wait.h>

#include <array>
#include <atomic>
#include <cstring>
#include <filesystem>
#include <set>

#include <absl/strings/str_cat.h>

#include "client/simulation/settings.h"
#include "core/support/handles.h"
#include "core/support/mutex.h"

namespace headfirst::simulation {
namespace {

constinit Mutex jobs_mutex;
constinit std::set<PrivateJob*>* jobs ABSL_GUARDED_BY(jobs_mutex) = nullptr;
constinit std::atomic<pid_t> pid_with_jobs = 0;

// The one of this library's installation, or else the one on the PATH.
std::string FindCommand() {
  std::error_code ignored;
  std::vector<std::filesystem::path> places;
  if (Dl_info library = {};
      dladdr(&jobs, &library) != 0 && std::strstr(library.dli_fname, ".so") != nullptr)
    places.push_back(std::filesystem::canonical(library.dli_fname, ignored).parent_path() /
                     "../bin/headfirst");
  places.push_back(
      std::filesystem::read_symlink("/proc/self/exe", ignored).replace_filename("headfirst"));
  for (const std::filesystem::path& place : places) {
    if (std::filesystem::is_regular_file(place, ignored)) return place;
  }
  return "headfirst";
}

std::vector<char*> EnvironmentOfLauncher(bool keeps_folder) {
  const std::string folder = absl::StrCat(kCheckpointVariable, "=");
  std::vector<char*> entries;
  for (char* const* entry = environ; entry != nullptr && *entry != nullptr; ++entry) {
    if (keeps_folder || !std::string_view(*entry).starts_with(folder)) entries.push_back(*entry);
  }
  entries.push_back(nullptr);
  return entries;
}

// MPI may have bound this rank to one core, which the daemon must not be left to share.
void Unbind(pid_t pid) {
  cpu_set_t all;
  std::memset(&all, 0xFF, sizeof all);
  sched_setaffinity(pid, sizeof all, &all);
}

// In a session of its own, so that Ctrl-C reaches only the program. Returns an errno, or 0.
int SpawnLauncher(const std::string& command, bool keeps_folder, int socket, pid_t& pid) {
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_adddup2(&actions, socket, STDIN_FILENO);
  posix_spawn_file_actions_adddup2(&actions, socket, STDOUT_FILENO);
  posix_spawnattr_t attributes;
  posix_spawnattr_init(&attributes);
  posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSID);
  const std::array<const char*, 8> words = {command.c_str(),
                                            "run",
                                            "--",
                                            "/bin/sh",
                                            "-c",
                                            R"(printf '%s\0' "$HEADFIRST_DIR"; read end; :)",
                                            program_invocation_short_name,
                                            nullptr};
  const int error =
      posix_spawnp(&pid, words[0], &actions, &attributes, const_cast<char**>(words.data()),
                   EnvironmentOfLauncher(keeps_folder).data());
  posix_spawnattr_destroy(&attributes);
  posix_spawn_file_actions_destroy(&actions);
  return error;
}

}  // namespace

absl::StatusOr<std::unique_ptr<PrivateJob>> PrivateJob::Start(const std::string& command,
                                                              Options options) {
  std::unique_ptr<PrivateJob> job(new PrivateJob);
  std::array<int, 2> ends = {-1, -1};
  job->socket_ = internal::PrivateFd([&] {
    socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data());
    return ends[0];
  });
  UniqueFd theirs(ends[1]);
  if (!theirs.valid()) return absl::ErrnoToStatus(errno, "cannot make a socket");
  if (const int error = SpawnLauncher(command.empty() ? FindCommand() : command,
                                      options.keeps_folder, theirs.get(), job->launcher_)) {
    return absl::UnavailableError(
        absl::StrCat("a simulation needs the command `headfirst`, which cannot be started (",
                     std::strerror(error), "): put it on the PATH"));
  }
  if (options.unbinds) Unbind(job->launcher_);
  theirs = UniqueFd();
  for (char byte = 0;;) {
    const ssize_t count = read(job->socket_.get(), &byte, 1);
    if (count < 0 && errno == EINTR) continue;
    if (count <= 0)
      return absl::FailedPreconditionError(
          "the simulation cannot start: `headfirst run` has said why, on standard error");
    if (byte == '\0') break;
    job->directory_ += byte;
  }
  const MutexLock lock(jobs_mutex);
  if (jobs == nullptr) std::atexit(FinishAll);
  if (pid_with_jobs.exchange(getpid()) != getpid()) jobs = new std::set<PrivateJob*>;
  jobs->insert(job.get());
  return job;
}

PrivateJob::~PrivateJob() {
  if (generation_ != internal::ForkGeneration()) return;
  const MutexLock lock(jobs_mutex);
  if (jobs != nullptr) jobs->erase(this);
  Finish();
}

void PrivateJob::FinishAll() {
  if (pid_with_jobs != getpid()) return;  // A forked child may have inherited the mutex locked.
  const MutexLock lock(jobs_mutex);
  for (PrivateJob* job : *jobs) job->Finish();
}

void PrivateJob::Finish() {
  socket_ = internal::PrivateFd();
  while (launcher_ != 0 && waitpid(launcher_, nullptr, 0) < 0 && errno == EINTR) continue;
  launcher_ = 0;
}

}  // namespace headfirst::simulation
