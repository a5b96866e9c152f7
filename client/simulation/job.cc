#include "client/simulation/job.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <array>
#include <map>

#include <absl/strings/str_cat.h>
#include <absl/strings/str_join.h>

#include "client/simulation/checksum.h"
#include "client/simulation/mpi_collectives.h"
#include "core/support/directory.h"
#include "core/support/handles.h"
#include "core/support/status_macros.h"
#include "core/support/system_files.h"

namespace headfirst::simulation {
namespace {

absl::Status CheckLauncherWrites(const Settings& settings) {
  const char* locked = std::getenv(kLockedCheckpointVariable);
  if (!settings.has_launcher || settings.folder == (locked == nullptr ? "" : locked))
    return absl::OkStatus();
  return absl::FailedPreconditionError(absl::StrCat(
      kCheckpointVariable, " is not what `headfirst run` was given, and only the launcher writes ",
      "checkpoints: give it --checkpoint, and leave the variable alone"));
}

absl::StatusOr<Job> ReadOwnJob() {
  Job job;
  HF_ASSIGN_OR_RETURN(job.settings, Settings::FromEnvironment());
  HF_RETURN_IF_ERROR(CheckLauncherWrites(job.settings));
  if (job.settings.has_launcher) {
    HF_ASSIGN_OR_RETURN(job.directory, ResolveDirectory(""));
  }
  return job;
}

absl::Status StartPrivateJob(Job& job, const std::string& command, PrivateJob::Options options) {
  HF_ASSIGN_OR_RETURN(job.private_job, PrivateJob::Start(command, options));
  job.directory = job.private_job->directory();
  return absl::OkStatus();
}

// mpirun passes the launcher's variables on only to the ranks of its own host, and rank 0 may be
// elsewhere. So the settings are those of the first rank that has a launcher, or else rank 0's.
absl::Status ShareSettings(Collectives& ranks, Job& job) {
  Settings& settings = job.settings;
  int root = settings.has_launcher ? ranks.rank() : ranks.ranks();
  HF_RETURN_IF_ERROR(ranks.Reduce(Reduction::kMin, std::span(&root, 1)));
  root %= ranks.ranks();
  const auto share = [&](auto&... plain) {
    (ranks.Broadcast(&plain, ElementType(), sizeof plain, root).IgnoreError(), ...);
  };
  share(settings.has_launcher, settings.attempt, settings.disk_period, settings.save_by,
        settings.accept_changes, settings.check_pass, settings.check_steps);
  HF_ASSIGN_OR_RETURN(settings.folder, ranks.Broadcast(settings.folder, root));
  HF_ASSIGN_OR_RETURN(job.directory, ranks.Broadcast(job.directory, root));
  settings.rank = ranks.rank();
  settings.ranks = ranks.ranks();
  return absl::OkStatus();
}

// Containers on one machine are hosts of their own, unless they share its /dev/shm.
int64_t HostIdentity() {
  struct stat memory = {};
  stat(kDefaultParent, &memory);
  const std::string boot = absl::StrJoin(ReadLines("/proc/sys/kernel/random/boot_id"), "");
  return static_cast<int64_t>(Hash(absl::StrCat(boot, " ", memory.st_dev)) / 2);
}

struct Hosts {
  size_t count = 0;
  size_t own = 0;
  bool is_led_by_this_rank = false;
};

// Here and below, a sum of which all terms but one are 0 gathers a value from each.
absl::StatusOr<Hosts> FindHosts(Collectives& ranks) {
  std::vector<int64_t> identities(ranks.ranks());
  const int64_t own = identities[ranks.rank()] = HostIdentity();
  HF_RETURN_IF_ERROR(ranks.Reduce(Reduction::kSum, std::span(identities)));
  std::map<int64_t, size_t> numbers;
  for (const int64_t identity : identities) numbers.try_emplace(identity, numbers.size());
  return Hosts{numbers.size(), numbers[own],
               std::ranges::find(identities, own) - identities.begin() == ranks.rank()};
}

absl::StatusOr<std::string> TellOwnHost(Collectives& ranks, const Hosts& hosts,
                                        const std::string& leaders_text) {
  auto room = static_cast<int64_t>(leaders_text.size() + 1);
  HF_RETURN_IF_ERROR(ranks.Reduce(Reduction::kMax, std::span(&room, 1)));
  std::vector<int8_t> texts(hosts.count * room);
  char* own = reinterpret_cast<char*>(texts.data()) + hosts.own * room;
  if (hosts.is_led_by_this_rank) leaders_text.copy(own, room);
  HF_RETURN_IF_ERROR(ranks.Reduce(Reduction::kSum, std::span(texts)));
  return std::string(own);
}

absl::Status CheckSuitsHosts(const Settings& settings, bool is_beyond_launcher) {
  if (settings.check_pass != 0 && is_beyond_launcher) {
    return absl::FailedPreconditionError(
        "--check-restart needs all the ranks on the launcher's host: check a small case there");
  }
  if (!settings.spans_hosts || !settings.folder.empty()) return absl::OkStatus();
  return absl::FailedPreconditionError(
      "the ranks span several hosts, so they need a folder on a shared file system for their "
      "checkpoints: give --checkpoint to `headfirst run`, and run that on a host that has a rank");
}

// Any other failure is the disk's, which does not stop a run.
absl::Status ClaimFolder(const Settings& settings) {
  if (settings.rank != 0 || !settings.has_launcher || settings.folder.empty())
    return absl::OkStatus();
  const UniqueFd claim(
      open((settings.folder + kClaimFile).c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0664));
  if (claim.valid() || errno != EEXIST) return absl::OkStatus();
  return absl::FailedPreconditionError(
      "this job has a simulation already, and its folder of checkpoints is for one: give each "
      "communicator a `headfirst run` of its own");
}

absl::StatusOr<Job> JoinMpi(const hf_communicator& communicator, const std::string& command) {
  if (communicator.rank < 0 || communicator.rank >= communicator.ranks)
    return absl::InvalidArgumentError("this process is not in the communicator");
  MpiCollectives mpi(communicator);
  Collectives& ranks = mpi;
  absl::StatusOr<Job> job = ReadOwnJob();
  HF_RETURN_IF_ERROR(ranks.Agree(job.status()));
  HF_RETURN_IF_ERROR(ShareSettings(ranks, *job));
  HF_ASSIGN_OR_RETURN(const Hosts hosts, FindHosts(ranks));

  Settings& settings = job->settings;
  const bool is_with_launcher =
      settings.has_launcher && access(EntryPath(job->directory, kRegionEntry).c_str(), F_OK) == 0;
  const bool is_beyond_launcher = hosts.count > 1 || (settings.has_launcher && !is_with_launcher);
  settings.leads_host = hosts.is_led_by_this_rank;
  settings.spans_hosts = hosts.count > 1;
  settings.ranks_write = is_beyond_launcher && !settings.folder.empty();
  HF_RETURN_IF_ERROR(CheckSuitsHosts(settings, is_beyond_launcher));
  HF_RETURN_IF_ERROR(ranks.Agree(ClaimFolder(settings)));

  const bool keeps_folder = settings.rank == 0 && !settings.has_launcher;
  HF_RETURN_IF_ERROR(
      ranks.Agree(settings.leads_host && !is_with_launcher
                      ? StartPrivateJob(*job, command, {keeps_folder, /*unbinds=*/true})
                      : absl::OkStatus()));
  HF_ASSIGN_OR_RETURN(job->directory, TellOwnHost(ranks, hosts, job->directory));
  job->communicator = communicator;
  return job;
}

}  // namespace

absl::StatusOr<Job> Job::Join(const std::optional<hf_communicator>& communicator,
                              const std::string& command) {
  if (communicator) return JoinMpi(*communicator, command);
  HF_ASSIGN_OR_RETURN(Job job, ReadOwnJob());
  if (!job.settings.has_launcher)
    HF_RETURN_IF_ERROR(StartPrivateJob(job, command, {.keeps_folder = true, .unbinds = false}));
  return job;
}

}  // namespace headfirst::simulation
