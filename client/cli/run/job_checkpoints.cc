#include "client/cli/run/job_checkpoints.h"

#include <sys/stat.h>

#include <array>
#include <csignal>
#include <cstring>
#include <filesystem>

#include <absl/strings/str_cat.h>

#include "client/cli/run/checkpoint_writer.h"
#include "client/simulation/settings.h"
#include "core/support/clock.h"
#include "core/support/status_macros.h"
#include "core/support/text.h"

namespace headfirst::cli {
namespace {

// Of the file `lock`. A job locks the first byte, and the second as well once its ranks have ended.
constexpr off_t kInUseByte = 0;
constexpr off_t kFinishingByte = 1;

int LockByte(int fd, int command, off_t byte, struct flock& lock) {
  lock = {.l_type = F_WRLCK, .l_whence = SEEK_SET, .l_start = byte, .l_len = 1};
  return fcntl(fd, command, &lock);
}

absl::Status CannotUse(const std::string& folder, int error) {
  return absl::FailedPreconditionError(
      absl::StrCat("cannot keep checkpoints in ", Printable(folder), " (", std::strerror(error),
                   "): give --checkpoint a folder that you may write"));
}

}  // namespace

absl::Status JobCheckpoints::Open(const RunOptions& options) {
  if (!options.checkpoint.empty())
    setenv(simulation::kCheckpointVariable, options.checkpoint.c_str(), 1);
  if (options.checkpoint_every_seconds >= 0)
    setenv(simulation::kCheckpointEveryVariable,
           absl::StrCat(options.checkpoint_every_seconds).c_str(), 1);
  if (options.accept_changes) setenv(simulation::kAcceptChangesVariable, "1", 1);
  if (options.check_restart) unsetenv(simulation::kCheckpointVariable);
  // They would be those of a job that this one runs inside.
  for (const char* name :
       {simulation::kLockedCheckpointVariable, simulation::kCheckPassVariable,
        simulation::kCheckStepsVariable, "HEADFIRST_RANK", "HEADFIRST_RANKS", "HEADFIRST_ATTEMPT"})
    unsetenv(name);
  const absl::StatusOr<simulation::Settings> settings = simulation::Settings::FromEnvironment();
  if (!settings.ok() || settings->folder.empty()) return settings.status();

  const std::string& folder = settings->folder;
  std::error_code ignored;
  const mode_t mask = umask(0);
  umask(mask | S_IWOTH);
  const bool is_new = std::filesystem::create_directories(folder, ignored);
  umask(mask);
  struct stat info = {};
  if (stat(folder.c_str(), &info) != 0) return CannotUse(folder, ignored ? ignored.value() : errno);
  if ((info.st_mode & S_IWOTH) != 0) {
    return absl::FailedPreconditionError(
        absl::StrCat("any user may write to ", Printable(folder),
                     ", and restoring a checkpoint may run code from it: ",
                     "give --checkpoint a folder of your own, or `chmod o-w` this one"));
  }
  lock_ =
      UniqueFd(open((folder + "/lock").c_str(), O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0664));
  if (!lock_.valid()) return CannotUse(folder, errno);
  folder_ = folder;
  // A mistyped name would otherwise repeat the work of earlier runs unnoticed.
  if (is_new) relay_.Report("starting from the first step, with the new folder " + folder);
  for (const char* name : {simulation::kCheckpointVariable, simulation::kLockedCheckpointVariable})
    setenv(name, folder.c_str(), 1);
  return absl::OkStatus();
}

absl::StatusOr<bool> JobCheckpoints::AwaitsFolder() {
  struct flock lock = {};
  if (!has_folder() || is_locked_) return false;
  is_locked_ = LockByte(lock_.get(), F_OFD_SETLK, kInUseByte, lock) == 0;
  if (!is_locked_ && errno != EAGAIN && errno != EACCES) {
    relay_.Report(absl::StrCat("cannot lock ", folder_, " (", std::strerror(errno),
                               "): see to it that no other job uses it"));
    is_locked_ = true;
  }
  if (is_locked_) return false;
  // A job that has just been killed takes a moment to end.
  const bool is_finishing =
      LockByte(lock_.get(), F_OFD_GETLK, kFinishingByte, lock) == 0 && lock.l_type != F_UNLCK;
  if (!busy_since_ || is_finishing) busy_since_ = SteadyNow();
  if (SteadyNow() - *busy_since_ < absl::Seconds(2)) return true;
  return absl::FailedPreconditionError(
      absl::StrCat("another job is using ", Printable(folder_),
                   ": wait for it to end, or give --checkpoint another folder"));
}

void JobCheckpoints::RemoveClaim() const {
  if (is_locked_) unlink((folder_ + simulation::kClaimFile).c_str());
}

absl::Status JobCheckpoints::KeepWriter() {
  if (!is_locked_ || writer_ != 0 || has_finished() ||
      (!is_finishing_ && SteadyNow() < next_start_))
    return absl::OkStatus();
  std::array<int, 2> ends = {};
  if (pipe2(ends.data(), O_CLOEXEC) != 0) return CannotMakePipe(errno);
  const UniqueFd reader(ends[0]);
  writers_input_ = UniqueFd(ends[1]);
  // The command's file may have been replaced since this job began, and this is still the old one.
  HF_ASSIGN_OR_RETURN(writer_, Spawn({"/proc/self/exe", kWriterCommand, "--dir", job_directory_},
                                     {.on_orphaned = SIGKILL,
                                      .prepare = [&] { dup2(reader.get(), STDIN_FILENO); }}));
  if (is_finishing_) writers_input_ = UniqueFd();
  next_start_ = SteadyNow() + absl::Seconds(1);
  return absl::OkStatus();
}

void JobCheckpoints::WriterEnded(const Ending& ending) {
  constexpr int kMostFailures = 3;
  writer_ = 0;
  has_saved_ = is_finishing_ && ending.ShellStatus() == 0;
  if (has_saved_) return;
  gave_up_ = is_finishing_ && ++failures_ == kMostFailures;
  relay_.Report(
      "the writer of checkpoints " + ending.Describe() +
      (gave_up_ ? ", so the newest checkpoint may not be on disk" : "; starting it again"));
}

void JobCheckpoints::Finish() {
  RemoveClaim();
  struct flock lock = {};
  if (is_locked_) LockByte(lock_.get(), F_OFD_SETLK, kFinishingByte, lock);
  gave_up_ = next_start_ == absl::InfinitePast();  // No rank has run.
  is_finishing_ = true;
  writers_input_ = UniqueFd();
}

}  // namespace headfirst::cli
