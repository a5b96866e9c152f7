#include "client/cli/run/supervisor.h"

#include <poll.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>
#include <sys/wait.h>

#include <array>

#include <absl/strings/str_cat.h>
#include <absl/time/time.h>

#include "client/cli/run/attempt.h"
#include "client/cli/run/job_daemon.h"
#include "core/support/clock.h"
#include "core/support/text.h"

namespace headfirst::cli {
namespace {

// How long a process that is ending by itself gets for that: a rank that has left its peers, or a
// helper whose rank has gone, such as a compressor of its output.
constexpr absl::Duration kTimeToExit = absl::Seconds(2);
// Tools such as `timeout` send each signal twice, which is not the user pressing Ctrl-C again.
constexpr absl::Duration kSameKeypress = absl::Milliseconds(250);
constexpr absl::Duration kTick = absl::Milliseconds(100);

int ExitStatusFor(const absl::Status& error) {
  if (absl::IsNotFound(error)) return 127;
  if (absl::IsPermissionDenied(error)) return 126;
  return absl::IsInvalidArgument(error) ? static_cast<int>(Exit::kUsage) : 1;
}

// False for a pipe whose reader has gone, as after `| head`. Another attempt would fail too.
bool HasReader(int fd) {
  pollfd output = {fd, 0};
  return poll(&output, 1, 0) <= 0 || (output.revents & POLLERR) == 0;
}

class Supervisor {
 public:
  Supervisor(const RunOptions& options, const JobDirectory& directory, const sigset_t& signals,
             pid_t launcher)
      : options_(options),
        launcher_(launcher),
        signals_(signalfd(-1, &signals, SFD_NONBLOCK | SFD_CLOEXEC)),
        daemon_(directory.path(), options.daemon_options),
        attempt_(directory) {}

  int Run() {
    error_ = signals_.valid() ? daemon_.Start() : absl::ErrnoToStatus(errno, "cannot get signals");
    while (state_ != State::kDone) {
      const State before = state_;
      Advance();
      HandleEvents(state_ != before ? absl::ZeroDuration()
                                    : std::min(kTick, deadline_ - SteadyNow()));
    }
    if (error_.ok()) return status_;
    Report(error_.message());
    return ExitStatusFor(error_);
  }

 private:
  enum class State { kPreparing, kRunning, kFindingCause, kLingering, kStopping, kKilling, kDone };

  void Enter(State state, absl::Duration limit = absl::InfiniteDuration()) {
    state_ = state;
    deadline_ = SteadyNow() + limit;
  }
  bool TimeIsUp() const { return SteadyNow() >= deadline_; }
  bool MustStop() const { return stop_signal_ != 0 || !error_.ok(); }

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
      case State::kDone:
        return;
    }
  }

  void Prepare() {
    if (MustStop()) {
      status_ = kKilledBy + stop_signal_;
      return Enter(State::kDone);
    }
    if (!daemon_.ready() || (number_ != 0 && !daemon_.RemoveBarriersAndPipes().ok())) return;
    lseek(STDIN_FILENO, input_start_, SEEK_SET);  // Only a file can be read again.
    failure_.reset();
    again_ = warned_ = false;
    error_ = attempt_.Start(options_, ++number_);
    Enter(State::kRunning, 2 * kTimeToExit);
  }

  void WatchRanks() {
    if (attempt_.failure()) return Enter(State::kFindingCause, kTimeToExit);
    if (MustStop()) return BeginStop();
    if (attempt_.CountRanks() == 0) return Enter(State::kLingering, kTimeToExit);
    if (!TimeIsUp()) return;
    warned_ = warned_ || WarnOfMissingParty();
    Enter(State::kRunning, 2 * kTimeToExit);
  }

  void FindCause() {
    if (attempt_.failure()->secondary && attempt_.CountRanks() != 0 && !MustStop() && !TimeIsUp())
      return;
    failure_ = attempt_.failure();
    again_ = !MustStop() && number_ <= options_.restarts && HasReader(STDOUT_FILENO);
    if (!MustStop()) {
      Report(absl::StrCat(failure_->Describe(),
                          again_        ? absl::StrCat("; starting attempt ", number_ + 1)
                          : number_ > 1 ? absl::StrCat("; giving up after ", number_, " attempts")
                                        : ""));
    }
    BeginStop();
  }

  void AwaitHelpers() {
    if (!MustStop() && !ChildrenButDaemon().empty()) {
      if (!TimeIsUp()) return;
      Report("ending the processes that the ranks have left running");
    }
    BeginStop();
  }

  void BeginStop() {
    if (stop_signal_ == 0 || impatient_) attempt_.SignalGroups(SIGTERM);
    attempt_.SignalGroups(SIGCONT);
    Enter(State::kStopping, absl::Seconds(options_.grace_seconds));
  }

  void AwaitStop() {
    if (!impatient_ && !AllHaveEnded()) {
      if (!TimeIsUp()) return;
      Report(absl::StrCat("killing what still runs after ", options_.grace_seconds,
                          " s; --grace gives it longer"));
    }
    if (!failure_) failure_ = attempt_.failure();  // They may have failed on being stopped.
    status_ = failure_                     ? failure_->ending.ShellStatus()
              : attempt_.CountRanks() != 0 ? kKilledBy + stop_signal_
                                           : 0;
    attempt_.KillRanks();
    Enter(State::kKilling, kTimeToExit / 2);
  }

  void FinishAttempt() {
    if (!AllHaveEnded() && !TimeIsUp()) return;  // The ranks' helpers may have files to remove.
    KillDescendants({daemon_.pid()});
    Enter(again_ ? State::kPreparing : State::kDone);
  }

  bool AllHaveEnded() {
    const std::set<pid_t> children = ChildrenButDaemon();
    attempt_.TerminateOrphans(children);
    return children.empty();
  }

  // A barrier cannot miss a rank that never opened it, or that left before the others came.
  bool WarnOfMissingParty() const {
    if (attempt_.CountRanks() == options_.ranks || !daemon_.ready()) return false;
    const std::optional<std::string> barrier = daemon_.FindBarrierShortOfParties();
    if (barrier) {
      Report(absl::StrCat("a rank has exited with status 0, and others wait at the barrier ",
                          Quoted(*barrier), ", which lacks a party: a rank that gives up should ",
                          "exit with another status"));
    }
    return barrier.has_value();
  }

  std::set<pid_t> ChildrenButDaemon() const {
    std::set<pid_t> children = Children();
    children.erase(daemon_.pid());
    return children;
  }

  void HandleEvents(absl::Duration timeout) {
    std::array<pollfd, 2> watched = {{{signals_.get(), POLLIN}, {daemon_.output(), POLLIN}}};
    const timespec time = absl::ToTimespec(std::max(timeout, absl::ZeroDuration()));
    ppoll(watched.data(), watched.size(), &time, nullptr);
    if (watched[1].revents != 0) daemon_.ReadOutput();
    for (signalfd_siginfo info; read(signals_.get(), &info, sizeof info) > 0;)
      HandleSignal(static_cast<int>(info.ssi_signo));
    if (getppid() != launcher_) {
      stop_signal_ = SIGKILL;
      impatient_ = true;
    }
    for (Ending child; (child.pid = waitpid(-1, &child.wait_status, WNOHANG)) > 0;) {
      child.pid == daemon_.pid() ? error_.Update(daemon_.Restart(child)) : attempt_.Ended(child);
    }
  }

  void HandleSignal(int signal) {
    switch (signal) {
      case SIGCHLD:
        return;
      case SIGUSR1:
      case SIGUSR2:  // They would kill a rank's helpers, which do not expect them.
        return attempt_.SignalRanks(signal);
      case SIGHUP:
      case SIGINT:
      case SIGQUIT:
      case SIGTERM:
        if (stop_signal_ != 0) {
          impatient_ |= signal == SIGINT && SteadyNow() - stopped_at_ > kSameKeypress;
          return;
        }
        stop_signal_ = signal;
        stopped_at_ = SteadyNow();
        [[fallthrough]];
      default:
        return attempt_.SignalGroups(signal);
    }
  }

  const RunOptions& options_;
  const pid_t launcher_;
  const UniqueFd signals_;
  JobDaemon daemon_;
  Attempt attempt_;
  const off_t input_start_ = lseek(STDIN_FILENO, 0, SEEK_CUR);
  State state_ = State::kPreparing;
  absl::Time deadline_ = absl::InfiniteFuture();
  int number_ = 0;
  std::optional<Failure> failure_;
  bool again_ = false;
  bool warned_ = false;
  int status_ = 0;
  absl::Status error_;
  int stop_signal_ = 0;
  absl::Time stopped_at_;
  bool impatient_ = false;  // No grace is given.
};

}  // namespace

int Supervise(const RunOptions& options, const JobDirectory& directory, const sigset_t& signals,
              pid_t launcher) {
  setsid();
  prctl(PR_SET_NAME, "hf-supervisor");  // So that killing headfirst by name spares it.
  prctl(PR_SET_CHILD_SUBREAPER, 1);
  prctl(PR_SET_PDEATHSIG, SIGCHLD);  // Only to wake it.
  const int status = Supervisor(options, directory, signals, launcher).Run();
  KillDescendants({});
  directory.Remove();
  return status;
}

}  // namespace headfirst::cli
