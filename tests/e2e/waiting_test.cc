// Calls that wait for room or for a name.
#include <latch>
#include <thread>

#include "headfirst/limits.h"
#include "tests/support/check.h"
#include "tests/support/process.h"

namespace headfirst::testing {
namespace {

using absl::StatusCode;

constexpr absl::Duration kForever = absl::InfiniteDuration();

class Waiting : public ::testing::Test {
 protected:
  bool Queued(uint64_t calls) {
    return Eventually([&] { return client_.GetStats()->waiting_calls == calls; });
  }

  // Says its block's id once it has one.
  Process Waiter(uint64_t size) {
    const uint64_t before = client_.GetStats()->waiting_calls;
    Process waiter([&](const Line& parent) {
      const Block block = client_.Allocate(size, {.wait = kForever}).value();
      parent.Say(block.id());
      SleepForever();
      return false;
    });
    EXPECT_TRUE(Queued(before + 1));
    return waiter;
  }

  const Daemon daemon_;
  const Client client_ = daemon_.Connect();
  Block small_ = client_.Allocate(kKiB).value();
  Block rest_ = client_.Allocate(client_.GetStats()->largest_allocatable_bytes).value();
};

TEST_F(Waiting, ServedInOrderWhenSpaceReturns) {
  const std::array waiters = {Waiter(kMiB), Waiter(8), Waiter(2 * kMiB)};
  ASSERT_OK(small_.Free());
  EXPECT_EQ(client_.GetStats()->waiting_calls, 3);
  ASSERT_OK(rest_.Free());
  const uint64_t first = waiters[0].line().Hear();
  EXPECT_EQ(waiters[1].line().Hear(), first + 1);
  EXPECT_EQ(waiters[2].line().Hear(), first + 2);
}

TEST_F(Waiting, ADeadWaiterGivesWay) {
  Process large = Waiter(kMiB);
  const Process behind = Waiter(8);
  ASSERT_OK(small_.Free());
  large.Kill();
  EXPECT_NE(behind.line().Hear(), 0);
  EXPECT_TRUE(Queued(0));
}

TEST_F(Waiting, EndsAtItsDeadlineAndLeavesNothing) {
  EXPECT_TRUE(Fails(client_.Allocate(8, {.wait = absl::Milliseconds(20)}),
                    StatusCode::kDeadlineExceeded, "no room"));
  EXPECT_TRUE(Fails(client_.Open("late", {.wait = absl::Milliseconds(20)}),
                    StatusCode::kDeadlineExceeded, "\"late\""));
  EXPECT_TRUE(Queued(0));
  ASSERT_OK(rest_.Free());
  EXPECT_EQ(client_.GetStats()->used_blocks, 1);
}

TEST_F(Waiting, AnImpossibleRequestFailsAtOnce) {
  EXPECT_TRUE(Fails(client_.Allocate(16 * kMiB, {.wait = kForever}), StatusCode::kResourceExhausted,
                    "never fit"));
}

TEST_F(Waiting, AWaitingThreadDoesNotHoldUpItsClient) {
  std::jthread reader([&] { EXPECT_EQ(client_.Open("late", {.wait = kForever})->length(), kKiB); });
  std::jthread taker([&] { EXPECT_OK(client_.Open("kept", {.wait = kForever, .take = true})); });
  EXPECT_TRUE(Queued(2));
  EXPECT_OK(small_.Publish("late"));
  EXPECT_OK(rest_.Publish("kept", {.keep = true}));
}

// One thread of a client is in the middle of a call for as long as the test lasts.
class HeldUpCall : public ::testing::Test {
 protected:
  void SetUp() override {
    daemon_.process().Pause();
    caller_ = std::jthread([&] {
      held_up = true;
      EXPECT_OK(client_.GetStats());
    });
    entered_.wait();
    daemon_.process().Signal(SIGCONT);
  }
  void TearDown() override { may_go_on_.count_down(); }

  bool Interrupted() {
    if (!std::exchange(held_up, false)) return false;
    entered_.count_down();
    may_go_on_.wait();
    return false;
  }
  uint64_t UsedBlocks() { return observer_.GetStats()->used_blocks; }

  static inline thread_local bool held_up = false;
  std::latch entered_{1};
  std::latch may_go_on_{1};
  Daemon daemon_;
  const Client observer_ = daemon_.Connect();
  const Client client_ = daemon_.Connect({.interrupted = [this] { return Interrupted(); }});
  Block block_ = client_.Allocate(12 * kMiB).value();
  std::jthread caller_;
};

TEST_F(HeldUpCall, DoesNotKeepADroppedBlock) {
  block_ = Block();
  EXPECT_TRUE(Eventually([&] { return UsedBlocks() == 0; }));
}

TEST_F(HeldUpCall, DoesNotDelayAClose) {
  Block reader = block_.Reopen().value();
  ASSERT_OK(block_.Free());
  ASSERT_OK(reader.Free());
  EXPECT_EQ(UsedBlocks(), 0);
}

TEST_F(HeldUpCall, OtherCallsStillComeAfterEarlierFrees) {
  for (int i = 0; i < 100; ++i) {
    block_ = Block();
    block_ = client_.Allocate(12 * kMiB).value();
  }
  EXPECT_OK(block_.Publish("changed"));
  EXPECT_EQ(client_.GetStats()->frees, 100);
}

}  // namespace
}  // namespace headfirst::testing
