// What must not depend on timing: the dead, slow readers, a daemon that has gone, and the wall
// clock.
#include <sys/syscall.h>

#include <future>

#include "headfirst/limits.h"
#include "tests/support/check.h"
#include "tests/support/raw.h"

namespace {
bool wall_clock_races = false;
}

#if !defined(__SANITIZE_THREAD__) && !defined(__SANITIZE_ADDRESS__)
// In place of the C library's. While the wall clock races, each look finds it an hour later.
extern "C" int clock_gettime(clockid_t clock, timespec* time) noexcept {
  static std::atomic<int> hours = 0;
  const auto result = static_cast<int>(syscall(SYS_clock_gettime, clock, time));
  if (wall_clock_races && clock == CLOCK_REALTIME) time->tv_sec += 3600L * ++hours;
  return result;
}
#endif

namespace headfirst::testing {
namespace {

using absl::StatusCode;
constexpr uint64_t kMost = kDefaultRegionBytes * 3 / 4;

// Returns once the process, which has published most of the region as "frame", is dead.
uint32_t PublishAndDie(const Daemon& daemon) {
  Process doomed([&](const Line& parent) -> bool {
    Block block = daemon.Connect().Allocate(kMost).value();
    parent.Say(block.Publish("frame").ok());
    SleepForever();
  });
  EXPECT_TRUE(doomed.line().Hear());
  doomed.Kill();
  return doomed.pid();
}

TEST(TheDead, CauseNoRefusalAndServeNoName) {
  const Daemon daemon;
  const Client client = daemon.Connect();
  for (int round = 0; round < 10; ++round) {
    PublishAndDie(daemon);
    EXPECT_OK(client.Allocate(kMost).value().Free());
    PublishAndDie(daemon);
    EXPECT_OK(client.AllocateMany(std::vector<uint64_t>(4, kMost / 4)));
    Block own = client.Allocate(8).value();
    PublishAndDie(daemon);
    EXPECT_TRUE(Fails(client.Open("frame"), StatusCode::kNotFound));
    EXPECT_TRUE(Fails(own.Transfer({.pid = PublishAndDie(daemon)}), StatusCode::kNotFound));
    PublishAndDie(daemon);
    EXPECT_OK(own.Publish("frame"));
    EXPECT_OK(own.Free());
  }
  EXPECT_EQ(client.GetStats()->refusals, 0);
}

TEST(Readers, AreWaitedForWhileTheyCloseAFreedBlock) {
  const Daemon daemon;
  const Client client = daemon.Connect();
  const Client other = daemon.Connect();
  const std::vector<std::function<absl::Status()>> requests = {
      [&] { return client.Allocate(kMost).status(); },
      [&] { return client.AllocateMany(std::vector<uint64_t>(6, kMost / 6)).status(); },
      [&] { return RAW(daemon, Allocate, "pid: 1 size: 12000000").status(); }};
  for (const auto& request : requests) {
    Block block = client.Allocate(kMost).value();
    Block reader = other.Resolve(block.ref()).value();
    ASSERT_OK(block.Free());
    auto answer = std::async(request);
    // Each close shows that the readers are still at it.
    ASSERT_TRUE(
        Eventually([&] { return reader.Reopen().ok() && other.GetStats()->waiting_calls == 1; }));
    reader = Block();
    EXPECT_OK(answer.get());
  }
  EXPECT_EQ(client.GetStats()->allocations, 3 + 1 + 6 + 1);
}

TEST(Readers, ThatKeepTheBlockMeanARefusalAfterAll) {
  const Daemon daemon;
  const Client client = daemon.Connect();
  const Block reader = client.Allocate(kMost)->Reopen().value();
  EXPECT_TRUE(Fails(client.Allocate(kMost), StatusCode::kResourceExhausted, "still open"));
  EXPECT_EQ(client.GetStats()->refusals, 1);
}

TEST(AWaitWithoutLimit, SurvivesARestartButNotADaemonThatStaysAway) {
  Daemon daemon;
  const Client patient = daemon.Connect();
  const Client hasty = daemon.Connect({.timeout = absl::Seconds(1)});
  const Block most = patient.Allocate(kMost).value();
  constexpr absl::Duration kForEver = absl::InfiniteDuration();
  auto late = std::async([&] { return patient.Open("late", {.wait = kForEver}).status(); });
  auto name = std::async([&] { return hasty.Open("never", {.wait = kForEver}).status(); });
  auto room = std::async([&] { return hasty.Allocate(kMost, {.wait = kForEver}).status(); });
  ASSERT_TRUE(Eventually([&] { return patient.GetStats()->waiting_calls == 3; }));
  daemon.process().Kill();
  EXPECT_TRUE(Fails(name.get(), StatusCode::kUnavailable, "any more"));
  EXPECT_TRUE(Fails(room.get(), StatusCode::kUnavailable, "any more"));
  ASSERT_TRUE(daemon.Restart());
  Block block = patient.Allocate(8).value();
  EXPECT_OK(block.Publish("late"));
  EXPECT_OK(late.get());
}

TEST(AnError, NamesWhatHasGone) {
  Daemon daemon;
  const Client client = daemon.Connect({.timeout = absl::Seconds(1)});
  std::filesystem::remove(daemon.dir() + "/region");
  EXPECT_TRUE(Fails(Client::Connect({daemon.dir()}), StatusCode::kFailedPrecondition, "deleted"));
  daemon.process().Kill();
  std::filesystem::remove_all(daemon.dir());
  EXPECT_TRUE(Fails(client.GetStats(), StatusCode::kUnavailable, "has been removed"));
}

TEST(TheWallClock, CutsNoWaitShort) {
  if (kSanitized) GTEST_SKIP() << "the sanitizers have a clock_gettime of their own";
  const Daemon daemon;
  Process waiter([&](const Line&) {
    const Client client = daemon.Connect();
    wall_clock_races = true;
    return client.Open("late", {.wait = absl::Minutes(1)}).ok();
  });
  const Client client = daemon.Connect();
  ASSERT_TRUE(Eventually([&] { return client.GetStats()->waiting_calls == 1; }));
  Block block = client.Allocate(8).value();
  ASSERT_OK(block.Publish("late"));
  EXPECT_EQ(waiter.Wait(), 0);
}

}  // namespace
}  // namespace headfirst::testing
