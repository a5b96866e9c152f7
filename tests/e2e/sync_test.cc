// Barriers and locks, and the deaths of those who use them.
#include <sys/ptrace.h>
#include <sys/wait.h>

#include <future>
#include <thread>

#include "tests/support/check.h"
#include "tests/support/raw.h"

namespace headfirst::testing {
namespace {

using absl::StatusCode;

uint32_t DeadPid(const absl::Status& status) { return PeerDied(status).value_or(Owner()).pid; }

class Sync : public ::testing::Test {
 protected:
  bool Waiting(int owners) {
    return Eventually([&] {
      int waiters = 0;
      for (const auto list = RAW(daemon_, ListNames, ""); const auto& name : list->names())
        waiters += name.waiters_size();
      return waiters == owners;
    });
  }

  // It has the barrier open, and waits at it each time that it is told to.
  Process Party(uint32_t parties) {
    Process party([&](const Line& parent) {
      const Barrier barrier = client_.Barrier("step", parties).value();
      for (parent.Say(); parent.Hear() != 0;) parent.Say(DeadPid(barrier.Wait()));
      return true;
    });
    party.line().Hear();
    return party;
  }

  Process Holder() {
    Process holder([&](const Line& parent) {
      const Lock lock = client_.Lock("totals").value();
      parent.Say(lock.Acquire().ok());
      return parent.Hear() == 0;
    });
    EXPECT_TRUE(holder.line().Hear());
    return holder;
  }

  // Has a process run `before`, and kills it that many instructions into `steps`.
  // Returns false if it got through them all. `meanwhile` runs just before they start.
  template <typename Handle>
  bool KillAfter(int instructions, const std::function<Handle()>& before,
                 const std::function<void(const Handle&)>& steps,
                 const std::function<void()>& meanwhile) {
    Process victim([&](const Line&) {
      const Handle handle = before();
      ptrace(PTRACE_TRACEME, 0, nullptr, nullptr);
      raise(SIGUSR1);
      steps(handle);
      raise(SIGUSR1);
      return true;
    });
    int status = 0;
    waitpid(victim.pid(), &status, 0);
    meanwhile();
    for (status = 0; instructions-- > 0 && WSTOPSIG(status) != SIGUSR1;) {
      ptrace(PTRACE_SINGLESTEP, victim.pid(), nullptr, nullptr);
      waitpid(victim.pid(), &status, 0);
    }
    return WSTOPSIG(status) != SIGUSR1;
  }
  static bool CanStep() {
    return !kSanitized && Process([](const Line&) {
                            return ptrace(PTRACE_TRACEME, 0, nullptr, nullptr) == 0;
                          }).Wait() == 0;
  }

  Daemon daemon_;
  const Client client_ = daemon_.Connect();
};

TEST_F(Sync, ThreadsAndProcessesKeepStepAndExcludeEachOtherWithTheDaemonDown) {
  constexpr int kRounds = 300;
  const Block block = client_.Allocate(8).value();
  volatile int& total = block.as<int>()[0] = 0;
  const Barrier barrier = client_.Barrier("step", 4).value();
  const Lock lock = client_.Lock("totals").value();
  const auto work = [&] {
    bool right = true;
    for (int round = 1; round <= kRounds; ++round) {
      right &= lock.Acquire().ok();
      const int before = total;
      if (round % 16 == 0) std::this_thread::yield();
      total = before + 1;
      right &=
          lock.Release().ok() && barrier.Wait().ok() && total == 4 * round && barrier.Wait().ok();
    }
    return right;
  };
  const auto two_threads = [&] {
    auto other = std::async(work);
    return work() && other.get();
  };
  Process child([&](const Line& parent) {
    parent.Say(barrier.Join().ok() && lock.Acquire().ok() && lock.Release().ok());
    parent.Hear();
    return two_threads();
  });
  ASSERT_TRUE(child.line().Hear());
  daemon_.process().Kill();
  child.line().Say();
  EXPECT_TRUE(two_threads());
  EXPECT_EQ(child.Wait(), 0);
}

TEST_F(Sync, EachPartyHearsOfADeathOnceAndGoesOnWithAReplacementOrFewer) {
  const Barrier barrier = client_.Barrier("step", 3).value();
  const Process waiting = Party(3);
  Process doomed = Party(3);
  waiting.line().Say(1);
  ASSERT_TRUE(Waiting(1));
  doomed.Kill();
  EXPECT_EQ(waiting.line().Hear(), doomed.pid());
  EXPECT_EQ(DeadPid(barrier.Wait()), doomed.pid());

  Process replacement = Party(3);
  waiting.line().Say(1);
  replacement.line().Say(1);
  EXPECT_OK(barrier.Wait());
  EXPECT_EQ(waiting.line().Hear() + replacement.line().Hear(), 0);

  daemon_.process().Kill();  // The next daemon declares this death.
  replacement.Kill();
  ASSERT_TRUE(daemon_.Restart());
  EXPECT_TRUE(Fails(barrier.Wait(), StatusCode::kAborted, "died at the barrier"));
  waiting.line().Say(1);
  EXPECT_EQ(waiting.line().Hear(), replacement.pid());
  ASSERT_OK(barrier.Resize(2));
  waiting.line().Say(1);
  EXPECT_OK(barrier.Wait());
  waiting.line().Say(1);
  EXPECT_OK(std::async([&] { return barrier.Wait(); }).get());
}

TEST_F(Sync, APartyThatLeavesMattersOnlyToARoundThatNeedsIt) {
  const Barrier barrier = client_.Barrier("step", 2).value();
  const auto one_round_then_leave = [&] {
    const Client other = daemon_.Connect();
    auto round = std::async([party = other.Barrier("step", 2).value()] { return party.Wait(); });
    EXPECT_OK(barrier.Wait());
    EXPECT_OK(round.get());
  };
  one_round_then_leave();
  one_round_then_leave();
  EXPECT_TRUE(Fails(barrier.Wait(), StatusCode::kAborted, "left at the barrier"));
  one_round_then_leave();
  ASSERT_OK(barrier.Resize(1));
  EXPECT_OK(barrier.Wait());
}

TEST_F(Sync, AStoppedProcessIsWaitedForAndATimeoutNamesIt) {
  const Barrier barrier = client_.Barrier("step", 2).value();
  const Lock lock = client_.Lock("totals").value();
  const Process party = Party(2);
  Process holder = Holder();
  party.Pause();
  holder.Pause();
  const absl::Duration brief = absl::Milliseconds(120);
  EXPECT_TRUE(Fails(barrier.Wait(brief), StatusCode::kDeadlineExceeded,
                    "pid " + std::to_string(party.pid())));
  EXPECT_TRUE(Fails(lock.Acquire(brief), StatusCode::kDeadlineExceeded,
                    "pid " + std::to_string(holder.pid())));
  party.Signal(SIGCONT);
  party.line().Say(1);
  ASSERT_TRUE(Waiting(1));  // So the arrival that timed out was taken back.
  EXPECT_OK(barrier.Wait());
}

TEST_F(Sync, ALockWhoseHolderDiedFailsUntilItIsRecovered) {
  const Lock lock = client_.Lock("totals").value();
  Process holder = Holder();
  Process waiter([&](const Line&) { return lock.Acquire().ok(); });
  ASSERT_TRUE(Waiting(1));
  waiter.Kill();
  ASSERT_TRUE(Waiting(0));
  auto present = std::async([&] { return lock.Acquire(); });
  ASSERT_TRUE(Waiting(1));
  holder.Kill();
  EXPECT_EQ(DeadPid(present.get()), holder.pid());
  EXPECT_EQ(DeadPid(lock.Acquire()), holder.pid());
  ASSERT_OK(lock.Recover());
  ASSERT_OK(lock.Release());

  Process leaver = Holder();
  leaver.line().Say();
  EXPECT_TRUE(Fails(lock.Acquire(), StatusCode::kAborted, "left holding"));
}

TEST_F(Sync, EachThreadOfARoundGetsItsOwnIndexThoughArrivalsAreTakenBack) {
  constexpr int kRounds = 2000;
  const Barrier barrier = client_.Barrier("step", 4).value();
  std::vector<std::atomic<uint32_t>> taken(kRounds);
  const auto work = [&](absl::Duration patience) {
    for (std::atomic<uint32_t>& indices : taken) {
      absl::StatusOr<uint32_t> index = barrier.WaitWithIndex(patience);
      if (absl::IsDeadlineExceeded(index.status())) index = barrier.WaitWithIndex(kLong);
      indices |= 1U << index.value();
    }
  };
  {
    std::vector<std::jthread> threads;
    for (const int microseconds : {0, 5, 50, 500})
      threads.emplace_back(work, absl::Microseconds(microseconds));
  }
  for (int round = 0; round < kRounds; ++round) ASSERT_EQ(taken[round], 0b1111) << round;
}

TEST_F(Sync, TheDaemonKnowsOfACloseBeforeTheProcessCanEnd) {
  const Client other = daemon_.Connect();
  for (int i = 0; i < 200; ++i) {
    ASSERT_OK(i % 2 == 0 ? other.Lock("totals").status() : other.Barrier("step", 2).status());
    ASSERT_EQ(client_.GetStats()->open_references, 0);
  }
}

TEST_F(Sync, MisuseIsNamedAndTheyLastOnlyWhileOpen) {
  {
    const Barrier barrier = client_.Barrier("step", 2).value();
    const Lock lock = client_.Lock("totals").value();
    EXPECT_TRUE(
        Fails(client_.Lock("step"), StatusCode::kAlreadyExists, "is a barrier, not a lock"));
    EXPECT_TRUE(
        Fails(client_.Open("totals"), StatusCode::kAlreadyExists, "is a lock, not a block"));
    EXPECT_TRUE(Fails(client_.Unpublish("step"), StatusCode::kFailedPrecondition, "in use"));
    EXPECT_TRUE(
        Fails(client_.Barrier("step", 3), StatusCode::kInvalidArgument, "parties=2, not 3"));
    EXPECT_TRUE(Fails(client_.Barrier("many", 5000), StatusCode::kInvalidArgument, "4096"));
    EXPECT_TRUE(Fails(barrier.Resize(0), StatusCode::kInvalidArgument));
    EXPECT_TRUE(Fails(lock.Release(), StatusCode::kFailedPrecondition, "does not hold"));
    ASSERT_OK(lock.Acquire());
    EXPECT_TRUE(Fails(lock.Acquire(), StatusCode::kFailedPrecondition, "already"));
    EXPECT_TRUE(
        Fails(std::async([&] { return lock.Release(); }).get(), StatusCode::kFailedPrecondition));
    bool interrupted = false;
    const Barrier impatient =
        daemon_.Connect({.interrupted = [&] { return interrupted; }}).Barrier("step", 2).value();
    interrupted = true;
    EXPECT_TRUE(Fails(impatient.Wait(), StatusCode::kCancelled));
    EXPECT_OK(lock.Release());  // A lock that is closed while held would stay.
  }
  EXPECT_TRUE(Eventually([&] { return client_.GetStats()->used_blocks == 0; }));
  EXPECT_OK(client_.Barrier("totals", 3));
}

// The victim comes last, and so ends the round. Or it comes first, and times out.
TEST_F(Sync, AllAgreeOnTheRoundAfterEachInstructionOfWait) {
  if (!CanStep()) GTEST_SKIP() << "it needs ptrace, and no sanitizer";
  const Client second = daemon_.Connect();
  for (const bool last : {true, false}) {
    int outcomes[2] = {};
    int instructions = 0;
    for (bool more = true; more; ++instructions) {
      const std::string name = std::to_string(instructions) + (last ? "last" : "first");
      // With more parties than cores, the victim has no spinning to be stepped through.
      const uint32_t parties = last ? 3 : 1000;
      const std::array barriers = {client_.Barrier(name, parties).value(),
                                   second.Barrier(name, parties).value()};
      std::array<std::future<absl::Status>, 2> rounds;
      more = KillAfter<Barrier>(
          instructions,
          [&] {
            const Client own = daemon_.Connect({.poll = {}, .lane = false});
            own.Barrier("warm-up", 1)->Wait().IgnoreError();  // So that no step is the linker's.
            return own.Barrier(name, parties).value();
          },
          [&](const Barrier& barrier) { barrier.Wait(absl::ZeroDuration()).IgnoreError(); },
          [&] {
            for (int i : {0, 1}) rounds[i] = std::async([&, i] { return barriers[i].Wait(kLong); });
            EXPECT_TRUE(Waiting(2));
          });
      const bool completed = rounds[0].get().ok();
      ASSERT_EQ(rounds[1].get().code(), completed ? StatusCode::kOk : StatusCode::kAborted) << name;
      ++outcomes[completed];
      for (const Barrier& barrier : barriers) {
        ASSERT_TRUE(!completed || PeerDied(barrier.Wait(kLong))) << name;
      }
      ASSERT_OK(barriers[0].Resize(2));
      rounds[0] = std::async([&] { return client_.Barrier(name, 2)->Wait(kLong); });
      ASSERT_OK(second.Barrier(name, 2)->Wait(kLong)) << name;
      ASSERT_OK(rounds[0].get());
      // By then it has long arrived. The rest changes the barrier only to take that back.
      more &= last || instructions < 600;
    }
    EXPECT_GT(outcomes[false], 10);
    EXPECT_EQ(outcomes[true] > 0, last);
  }
}

TEST_F(Sync, NoTwoHoldTheLockAfterAnyInstructionOfAcquireAndRelease) {
  if (!CanStep()) GTEST_SKIP() << "it needs ptrace, and no sanitizer";
  const Lock lock = client_.Lock("totals").value();
  const Block block = client_.Allocate(8).value();
  volatile int& inside = block.as<int>()[0];
  int outcomes[2] = {};
  for (int instructions = 0, more = 1; more; ++instructions) {
    inside = 0;
    more = KillAfter<Lock>(
        instructions,
        [&] { return lock.Acquire().IgnoreError(), lock.Release().IgnoreError(), lock; },
        [&](const Lock& own) {
          own.Acquire().IgnoreError();
          inside = 1;
          inside = 0;
          own.Release().IgnoreError();
        },
        [] {});
    const absl::Status status = lock.Acquire(kLong);
    ASSERT_TRUE(PeerDied(status) || (status.ok() && inside == 0)) << instructions << ": " << status;
    ++outcomes[status.ok()];
    ASSERT_TRUE(status.ok() || lock.Recover(kLong).ok());
    ASSERT_OK(lock.Release());
  }
  EXPECT_GT(outcomes[false], 2);
  EXPECT_GT(outcomes[true], 2);
}

}  // namespace
}  // namespace headfirst::testing
