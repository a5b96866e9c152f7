#include "client/cli/run/supervisor.h"

#include <poll.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#include <absl/strings/str_cat.h>
#include <absl/strings/str_replace.h>
#include <absl/time/time.h>

#include "client/cli/run/attempt.h"
#include "client/cli/run/job_checkpoints.h"
#include "client/cli/run/job_daemon.h"
#include "client/cli/run/resources.h"
#include "client/cli/run/restart_check.h"
#include "client/cli/run/signals.h"
#include "client/cli/run/stall_watch.h"
#include "core/support/clock.h"
#include "core/support/text.h"

namespace headfirst::cli {
namespace {

// The longest time between two looks at what gives no event.
constexpr absl::Duration kTick = absl::Milliseconds(100);
// A daemon that answers no call for this long is killed, and so started again.
constexpr absl::Duration kDaemonPatience = absl::Seconds(10);

int ExitStatusFor(const absl::Status& error) {
  if (absl::IsNotFound(error)) return 127;
  if (absl::IsPermissionDenied(error)) return 126;
  return absl::IsInvalidArgument(error) ? static_cast<int>(Exit::kUsage) : 1;
}

bool IsUsualStopSignal(int signal) {
  return signal == SIGHUP || signal == SIGINT || signal == SIGQUIT || signal == SIGTERM;
}

// An attempt goes through these in order, but for one of kFindingCause and kLingering. From
// kKilling the next attempt begins, or the job ends.
enum class State {
  kPreparing,     // The daemon starts, or forgets the last attempt's barriers and pipes.
  kRunning,       // No rank has failed.
  kFindingCause,  // One has, but perhaps because of a peer that has yet to end.
  kLingering,     // All have succeeded, and their helpers may finish.
  kStopping,      // What still runs has been asked to end, and has its grace.
  kKilling,       // The ranks are gone, and their helpers may remove their files.
  kSaving,        // The newest checkpoint goes to disk.
  kFlushing,      // Nothing is left but output for a slow reader.
  kDone,
};

class Supervisor {
 public:
  Supervisor(const RunOptions& options, const JobDirectory& directory, const sigset_t& signals)
      : options_(options),
        directory_(directory),
        signals_(signals),
        relay_(options, input_.is_terminal()),
        daemon_(directory.path(), options.daemon_options, relay_),
        checkpoints_(directory.path(), relay_),
        attempt_(options, directory) {}

  int Run() {
    error_ =
        signals_.fd() >= 0 ? daemon_.Start() : absl::ErrnoToStatus(errno, "cannot get signals");
    error_.Update(checkpoints_.Open(options_));
    if (options_.check_restart) check_.emplace(directory_.path(), options_.ranks, relay_);
    while (state_ != State::kDone) {
      const State before = state_;
      Advance();
      HandleEvents(state_ != before ? absl::ZeroDuration() : kTick);
    }
    if (!error_.ok()) return ExitStatusFor(error_);
    return status_ == 0 && relay_.has_lost_output() ? 1 : status_;
  }

 private:
  // A request from outside to end the job.
  struct Stop {
    int signal = 0;
    absl::Time time;
    bool at_once = false;  // No grace is given.
  };

  void Enter(State state, absl::Duration limit = absl::InfiniteDuration()) {
    state_ = state;
    deadline_ = SteadyNow() + limit;
  }
  bool TimeIsUp() const { return SteadyNow() >= deadline_; }
  bool MustStop() const { return stop_ || !error_.ok(); }
  absl::Duration grace() const { return absl::Seconds(options_.grace_seconds); }

  void Advance() {
    switch (state_) {
      case State::kPreparing:
        return Prepare();
      case State::kRunning:
        return WatchRanks();
      case State::kFindingCause:
        return FindCause();
      case State::kLingering:
        return AwaitHelpers();
      case State::kStopping:
        return AwaitStop();
      case State::kKilling:
        return FinishAttempt();
      case State::kSaving:
        return AwaitWriter();
      case State::kFlushing:
        return AwaitReader();
      case State::kDone:
        return;
    }
  }

  void Prepare() {
    if (stop_) status_ = kKilledBy + stop_->signal;
    if (MustStop()) return FinishJob();
    const absl::StatusOr<bool> awaits_folder = checkpoints_.AwaitsFolder();
    error_ = awaits_folder.status();
    if (!daemon_.ready() || awaits_folder.value_or(true))
      return Enter(State::kPreparing, kDaemonPatience);
    if (attempt_.number() != 0 && !daemon_.RemoveBarriersAndPipes().ok()) {
      if (directory_.WasRemoved()) error_ = DirectoryWasRemoved();
      if (TimeIsUp()) kill(daemon_.pid(), SIGKILL);
      return;
    }
    failure_.reset();
    again_ = false;
    checkpoints_.RemoveClaim();
    directory_.TakeDeathOfLeader();
    error_ = attempt_.Start(input_, relay_);
    error_.Update(checkpoints_.KeepWriter());
    stalls_.emplace(options_, directory_, daemon_, attempt_, relay_, checkpoints_.writer() != 0);
    Enter(State::kRunning);
  }

  void WatchRanks() {
    if (attempt_.first_failed()) return Enter(State::kFindingCause, kTimeToExit);
    checkpoints_.KeepWriter().IgnoreError();  // A passing lack of processes need not end the job.
    if (relay_.is_broken()) HandleSignal({SIGPIPE});
    if (MustStop()) return BeginStop();
    // Open MPI 5's mpirun exits with 0 after it has lost a host.
    if (attempt_.running().empty() && directory_.TakeDeathOfLeader())
      return Fail({"the command exited with status 0, but the simulation's ranks did not finish"});
    if (attempt_.running().empty()) return Succeed();
    if (input_.IsInteractive() || suspended_) return stalls_->ResetTimers();
    if (std::optional<Failure> stall = stalls_->Check()) Fail(*std::move(stall));
  }

  // The others may have coped with it, so this is no failure.
  void Succeed() {
    if (const std::optional<int> rank = attempt_.HiddenFailure()) {
      relay_.Report(
          absl::StrCat("every rank exited with status 0, but the others were told that rank ",
                       *rank, " had gone: if a script hides its failure, `set -o pipefail`"));
    }
    Enter(State::kLingering, kTimeToExit);
  }

  void FindCause() {
    const FailedRank& first = *attempt_.first_failed();
    if (first.heard_at && !attempt_.running().empty() && !MustStop() && !TimeIsUp()) return;
    Failure failure = attempt_.Blame();
    // Ctrl-C was left to an interactive rank, and it had no use for it.
    if (failure.status == kKilledBy + SIGINT && input_.IsInteractive()) HandleSignal({SIGINT});
    if (oom_.HasKilled()) absl::StrAppend(&failure.description, "; ", kOomAdvice);
    relay_.Drain(first.rank);
    Fail(std::move(failure));
  }

  void Fail(Failure failure) {
    const int number = attempt_.number();
    again_ = !MustStop() && number <= options_.restarts && relay_.HasReader() && !check_ &&
             !WasRefused();
    if (again_ && directory_.WasRemoved()) {
      relay_.Report(DirectoryWasRemoved().message());
      again_ = false;
    }
    if (!MustStop()) {
      relay_.Report(absl::StrCat(failure.description,
                                 again_ ? absl::StrCat("; starting attempt ", number + 1)
                                 : number > 1 && !check_
                                     ? absl::StrCat("; giving up after ", number, " attempts")
                                     : ""));
    }
    if (again_) PreemptAllBut(failure.ranks);
    failure_ = std::move(failure);
    BeginStop();
  }

  bool WasRefused() const {
    const absl::StatusOr<v1::ListNamesResponse> names = daemon_.Names();
    return names.ok() && names->simulation().phase() == v1::SimulationInfo::REFUSED;
  }

  void PreemptAllBut(const std::set<int>& culprits) const {
    std::set<pid_t> spared = services();
    for (const auto& [pid, rank] : attempt_.running()) {
      if (culprits.contains(rank)) spared.insert(pid);
    }
    std::vector<pid_t> pids;
    for (const ProcessInfo& process : Descendants(spared)) pids.push_back(process.pid);
    if (!pids.empty() && daemon_.ready()) daemon_.MarkPreempted(pids);
  }

  void AwaitHelpers() {
    if (!MustStop() && !ChildrenOfAttempt().empty()) {
      if (relay_.is_congested())
        Enter(State::kLingering, kTimeToExit);  // They wait for the reader.
      if (!TimeIsUp()) return;
      relay_.Report("ending the processes that the ranks have left running");
    }
    BeginStop();
  }

  void BeginStop() {
    if (!stop_) attempt_.SignalGroups(SIGTERM);
    attempt_.SignalGroups(SIGCONT);
    Enter(State::kStopping, grace());
  }

  void AwaitStop() {
    if (!(stop_ && stop_->at_once) && !AllHaveEnded()) {
      if (!TimeIsUp()) return;
      relay_.Report(absl::StrCat("killing what still runs after ", options_.grace_seconds,
                                 " s; --grace gives it longer"));
    }
    status_ = StatusOfAttempt();
    attempt_.KillRanks();
    Enter(State::kKilling, kTimeToExit / 2);
  }

  int StatusOfAttempt() const {
    // The ranks may have failed on being asked to end, even before the request was acted on here.
    const int status = failure_                  ? failure_->status
                       : attempt_.first_failed() ? attempt_.first_failed()->ending.ShellStatus()
                                                 : 0;
    const bool ended_by_us =
        status == kKilledBy + SIGTERM || (status == 0 && !attempt_.running().empty());
    return stop_ && ended_by_us ? kKilledBy + stop_->signal : status;
  }

  void FinishAttempt() {
    if (!AllHaveEnded() && !TimeIsUp()) return;
    KillDescendants(services());
    relay_.CloseStreams();
    if (status_ != 0) input_.RestoreTerminal();
    if (failure_ && failure_->ranks.size() == 1) RepeatIfBuried(*failure_->ranks.begin());
    if (check_ && status_ == 0 && !MustStop()) FinishPass();
    again_ ? Enter(State::kPreparing, kDaemonPatience) : FinishJob();
  }

  void FinishPass() {
    const absl::StatusOr<v1::ListNamesResponse> names = daemon_.Names();
    error_ = names.status();
    const std::optional<int> verdict = names.ok() ? check_->FinishPass(*names) : 1;
    again_ = !verdict;
    status_ = verdict.value_or(0);
  }

  // The ranks that hear of a failure are likely to print tracebacks of their own.
  void RepeatIfBuried(int culprit) {
    const auto has_heard = [&](int rank) { return directory_.HeardBy(rank).last.has_value(); };
    if (stop_ || std::ranges::none_of(relay_.LaterErrorWriters(culprit), has_heard)) return;
    const std::vector<std::string> lines = relay_.LastErrorLines(culprit);
    relay_.Report(absl::StrCat("the errors of other ranks above only follow from the end of rank ",
                               culprit, lines.empty() ? "" : ", whose last lines were:"));
    for (const std::string& line : lines)
      relay_.Report("  " + absl::StrReplaceAll(line, {{"\t", " "}}));
  }

  void FinishJob() {
    if (!error_.ok()) relay_.Report(error_.message());
    checkpoints_.Finish();
    // The Ctrl-C that has cut the ranks' grace short is not meant for the checkpoint.
    if (stop_ && checkpoints_.has_folder()) *stop_ = {stop_->signal, SteadyNow()};
    Enter(State::kSaving);
  }

  // It waits for a slow disk however long that takes, unless Ctrl-C is pressed again.
  void AwaitWriter() {
    if (!checkpoints_.has_finished() && !(stop_ && stop_->at_once) &&
        checkpoints_.KeepWriter().ok())
      return;
    if (!checkpoints_.has_finished()) relay_.Report("the newest checkpoint may not be on disk");
    KillDescendants({});
    directory_.Remove();
    Enter(State::kFlushing, kTimeToExit);
  }

  void AwaitReader() {
    if (relay_.is_flushed() ||
        (stop_ && (stop_->at_once || (TimeIsUp() && SteadyNow() > stop_->time + grace())))) {
      if (!relay_.is_flushed() && status_ == 0) status_ = kKilledBy + stop_->signal;
      Enter(State::kDone);
    }
  }

  // The children that outlast an attempt.
  std::set<pid_t> services() const { return {daemon_.pid(), checkpoints_.writer()}; }

  std::set<pid_t> ChildrenOfAttempt() const {
    std::set<pid_t> children = Children();
    for (const pid_t service : services()) children.erase(service);
    return children;
  }

  bool AllHaveEnded() {
    const std::set<pid_t> children = ChildrenOfAttempt();
    attempt_.TerminateOrphans(children);
    return children.empty();
  }

  absl::Status DirectoryWasRemoved() const {
    return absl::DataLossError(absl::StrCat(
        "the job cannot go on, because its files in ", Printable(directory_.path()),
        " have been removed. systemd does that at a logout: run `loginctl enable-linger`, or give ",
        "--dir a place outside /dev/shm"));
  }

  void HandleEvents(absl::Duration timeout) {
    std::vector<pollfd> watched = {{signals_.fd(), POLLIN}, {daemon_.output(), POLLIN}};
    relay_.Watch(watched, /*urgent=*/state_ == State::kStopping || state_ == State::kKilling);
    const timespec time = absl::ToTimespec(timeout);
    ppoll(watched.data(), watched.size(), &time, nullptr);
    relay_.Forward(watched);
    if (watched[1].revents != 0) daemon_.ReadOutput();
    if (watched[0].revents == 0) return;
    while (const auto signal = signals_.Next()) HandleSignal(*signal);
    for (Ending child; (child.pid = waitpid(-1, &child.wait_status, WNOHANG)) > 0;) {
      if (child.pid == daemon_.pid()) {
        error_.Update(ReplaceDaemon(child));
      } else if (child.pid == checkpoints_.writer()) {
        checkpoints_.WriterEnded(child);
      } else {
        attempt_.Ended(child);
      }
    }
  }

  // A new daemon in an emptied directory would start the job over in silence.
  absl::Status ReplaceDaemon(const Ending& ending) {
    if (daemon_.has_served() && directory_.WasRemoved()) return DirectoryWasRemoved();
    return daemon_.Restart(ending, oom_.HasKilled() ? absl::StrCat("; ", kOomAdvice) : "");
  }

  void HandleSignal(SignalReader::Signal signal) {
    const auto [number, from_terminal] = signal;
    // They would kill a rank's helpers, which do not expect them.
    if (number == SIGUSR1 || number == SIGUSR2 || number == SIGURG)
      return attempt_.SignalRanks(number);
    if (number == SIGTSTP || number == SIGCONT) {
      suspended_ = number == SIGTSTP;
      if (stalls_) stalls_->ResetTimers();
    }
    if (!EndsJob(number)) return attempt_.SignalGroups(number, from_terminal);
    if (number == SIGINT && from_terminal && input_.IsInteractive()) return;
    if (stop_) {
      stop_->at_once |= number == SIGINT && SteadyNow() - stop_->time > kSameSignal;
      return;
    }
    stop_ = {number, SteadyNow()};
    const pid_t leader = number == SIGTERM ? directory_.SimulationLeader() : 0;
    if (leader > 0 && kill(leader, SIGTERM) == 0) return;
    IsUsualStopSignal(number) ? attempt_.SignalGroups(number, from_terminal)
                              : attempt_.SignalOrTerminate(number);
  }

  const RunOptions& options_;
  const JobDirectory& directory_;
  SignalReader signals_;
  Input input_;
  Relay relay_;
  OomWatch oom_;
  JobDaemon daemon_;
  JobCheckpoints checkpoints_;
  std::optional<RestartCheck> check_;
  Attempt attempt_;
  std::optional<StallWatch> stalls_;

  State state_ = State::kPreparing;
  absl::Time deadline_ = absl::InfiniteFuture();  // Of that state.
  bool suspended_ = false;
  std::optional<Stop> stop_;
  absl::Status error_;  // The launcher's own, which ends the job.
  // What has become of the attempt.
  std::optional<Failure> failure_;
  bool again_ = false;
  int status_ = 0;
};

}  // namespace

int Supervise(const RunOptions& options, const JobDirectory& directory, const sigset_t& signals) {
  prctl(PR_SET_NAME, "hf-supervisor");
  prctl(PR_SET_CHILD_SUBREAPER, 1);
  RaiseDescriptorLimit();
  ShareCores(options.ranks);
  return Supervisor(options, directory, signals).Run();
}

}  // namespace headfirst::cli
