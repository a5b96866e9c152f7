// Who an owner is, and when its blocks return.
#include <fcntl.h>
#include <sched.h>
#include <sys/wait.h>

#include <filesystem>

#include <absl/strings/str_cat.h>

#include "headfirst/limits.h"
#include "tests/support/check.h"
#include "tests/support/raw.h"

namespace headfirst::testing {
namespace {

using absl::StatusCode;
using absl::StrCat;

// Says its block's offset, then holds it for ever.
bool HoldABlock(const Daemon& daemon, const Line& parent) {
  const Block block = daemon.Connect().Allocate(1000).value();
  parent.Say(block.offset());
  SleepForever();
}

bool Reaches(const Client& client, uint64_t used_blocks) {
  return Eventually([&] { return client.GetStats()->used_blocks == used_blocks; });
}

TEST(Owners, AKilledClientIsReclaimedWhileUnreapedAndSurvivedByItsChild) {
  const Daemon daemon;
  const Process victim([&](const Line& parent) {
    const Block block = daemon.Connect().Allocate(1000).value();
    if (fork() == 0) {
      parent.Say();
      parent.Say(parent.Hear());
      return true;
    }
    SleepForever();
  });
  victim.line().Hear();
  const Client watcher = daemon.Connect();
  EXPECT_EQ(watcher.GetStats()->used_blocks, 1);
  victim.Signal(SIGKILL);
  EXPECT_TRUE(Reaches(watcher, 0));
  EXPECT_EQ(watcher.GetStats()->reclaimed_blocks, 1);
  victim.line().Say(7);
  EXPECT_EQ(victim.line().Hear(), 7);
}

TEST(Owners, AStoppedClientKeepsItsBlocksWhileOthersAreReclaimed) {
  const Daemon daemon;
  const Client watcher = daemon.Connect();
  const Process stopped(std::bind_front(HoldABlock, std::cref(daemon)));
  const uint64_t offset = stopped.line().Hear();
  stopped.Pause();
  for (int round = 0; round < 5; ++round) {
    Process(std::bind_front(HoldABlock, std::cref(daemon))).line().Hear();
    ASSERT_TRUE(Reaches(watcher, 1));
  }
  EXPECT_EQ(RAW(daemon, GetBlock, StrCat("offset: ", offset))->block().owner().pid(),
            stopped.pid());
}

TEST(Owners, ClaimingALivePidGainsNothing) {
  const Daemon daemon;
  const Block block = daemon.Connect().Allocate(64).value();
  const std::string claim = StrCat("pid: ", getpid(), " offset: ", block.offset());
  EXPECT_EQ(RAW(daemon, Free, claim)->result(), v1::SEGFAULT);
  EXPECT_TRUE(Fails(RAW(daemon, Resize, claim + " size: 8"), StatusCode::kPermissionDenied));
  EXPECT_TRUE(Fails(RAW(daemon, Transfer, claim + " to_pid: 5"), StatusCode::kPermissionDenied));
  EXPECT_TRUE(Fails(RAW(daemon, Publish, claim + " name: 'x'"), StatusCode::kPermissionDenied));
  for (const std::string secret : {"1.", "1", "1.00000000000000000000000000000000"}) {
    EXPECT_TRUE(Fails(RAW(daemon, Free, claim, {{"headfirst-owner", secret}}),
                      StatusCode::kUnauthenticated));
  }
  EXPECT_EQ(daemon.Connect().GetStats()->used_bytes, 64);
}

TEST(Owners, AttachNeedsALockOfOnesOwnAndItsSecretIsShownNowhere) {
  const Daemon daemon({"--log-level", "trace"});
  const UniqueFd file(open((daemon.dir() + "/alive/mine").c_str(), O_RDWR | O_CREAT, 0600));
  const std::string mine = "lock_file: 'mine' pid: 77";
  EXPECT_TRUE(Fails(RAW(daemon, Attach, mine), StatusCode::kFailedPrecondition, "not locked"));
  EXPECT_TRUE(Fails(RAW(daemon, Attach, "lock_file: '../region'"), StatusCode::kInvalidArgument));
  struct flock lock = {.l_type = F_WRLCK};
  ASSERT_EQ(fcntl(file.get(), F_SETLK, &lock), 0);
  const v1::AttachResponse attached = RAW(daemon, Attach, mine).value();
  EXPECT_EQ(attached.owner().pid(), getpid());
  EXPECT_TRUE(Fails(RAW(daemon, Attach, mine), StatusCode::kAlreadyExists));

  ASSERT_OK(RAW(daemon, Allocate, "size: 8", {{"headfirst-owner", attached.secret()}}));
  ASSERT_TRUE(Eventually([&] { return daemon.Log().find("attached") != std::string::npos; }));
  const std::string shown = daemon.Log() + RAW(daemon, ListOwners, "")->DebugString() +
                            RAW(daemon, GetLayout, "")->DebugString();
  EXPECT_THAT(shown, ::testing::Not(::testing::HasSubstr(attached.secret().substr(2))));
  EXPECT_THAT(shown, ::testing::Not(::testing::HasSubstr(Admin(daemon)[0].second.substr(7))));
}

TEST(Owners, TwoClientsThatAreBothPid1AreTwoOwners) {
  constexpr int kFlags = CLONE_NEWUSER | CLONE_NEWPID;
  const auto isolate = [] { return unshare(geteuid() == 0 ? CLONE_NEWPID : kFlags) == 0; };
  if (Process([&](const Line&) { return isolate(); }).Wait() != 0) {
    GTEST_SKIP() << "this user may not make a PID namespace";
  }
  // The daemon has a namespace of its own too, and so cannot see who holds the locks.
  const Daemon daemon({}, {"unshare", geteuid() == 0 ? "-pf" : "-rpf", "--kill-child"});
  const auto as_pid_1 = [&](const Line& parent) {
    isolate();
    return Process([&](const Line&) { return HoldABlock(daemon, parent); }).Wait() == 0;
  };
  Process doomed(as_pid_1);
  const Process survivor(as_pid_1);
  doomed.line().Hear();
  const uint64_t offset = survivor.line().Hear();

  const Client client = daemon.Connect();
  Block gift = client.Allocate(8).value();
  EXPECT_TRUE(Fails(gift.Transfer({.pid = 1}), StatusCode::kInvalidArgument, "owner 1), pid 1"));
  ASSERT_OK(gift.Free());
  doomed.Kill();
  EXPECT_TRUE(Reaches(client, 1));
  EXPECT_EQ(RAW(daemon, GetBlock, StrCat("offset: ", offset))->block().owner().pid(), 1);
}

TEST(Owners, ClientsInOneProcessAreSeparateAndLeaveNothingBehind) {
  const Daemon daemon;
  const Client stays = daemon.Connect();
  const Block block = stays.Allocate(8).value();
  EXPECT_NE(daemon.Connect().Identify()->id, stays.Identify()->id);
  const std::vector<OwnerUsage> owners = stays.ListOwners().value();
  ASSERT_EQ(owners.size(), 1);
  EXPECT_EQ(owners[0].bytes, 8);
  EXPECT_EQ(owners[0].owner.label, "e2e_tests");
  EXPECT_EQ(std::distance(std::filesystem::directory_iterator(daemon.dir() + "/alive"), {}), 1);
}

TEST(Owners, ReleasingALiveOwnerTakesTheTokenAndTheFlag) {
  const Daemon daemon;
  const Client client = daemon.Connect();
  const Block block = client.Allocate(8).value();
  const std::string owner = StrCat("pid: ", getpid());
  EXPECT_TRUE(Fails(RAW(daemon, ReleaseOwner, owner), StatusCode::kPermissionDenied));
  EXPECT_TRUE(Fails(RAW(daemon, ReleaseOwner, owner, Admin(daemon)),
                    StatusCode::kFailedPrecondition, "even_if_alive"));
  EXPECT_EQ(
      RAW(daemon, ReleaseOwner, owner + " even_if_alive: true", Admin(daemon))->released().blocks(),
      1);
  EXPECT_TRUE(Fails(client.Allocate(8), StatusCode::kUnauthenticated, "connect again"));
}

TEST(Owners, TheQuotaHoldsHoweverABlockIsGained) {
  const Daemon daemon({"--quota", "1K"});
  const Client full = daemon.Connect();
  const Client other = daemon.Connect();
  Block held = full.Allocate(1024).value();
  Block spare = other.Allocate(8).value();
  EXPECT_TRUE(Fails(full.Allocate(1), StatusCode::kResourceExhausted, "quota of 1024"));
  EXPECT_TRUE(Fails(held.Resize(1032), StatusCode::kResourceExhausted, "quota"));
  EXPECT_TRUE(Fails(spare.Transfer({.owner_id = full.Identify()->id}),
                    StatusCode::kResourceExhausted, "quota"));
  ASSERT_OK(spare.Publish("kept", {.keep = true}));
  EXPECT_TRUE(Fails(full.Open("kept", {.take = true}), StatusCode::kResourceExhausted, "quota"));
  EXPECT_TRUE(Fails(other.Allocate(2048, {.wait = absl::InfiniteDuration()}),
                    StatusCode::kResourceExhausted, "quota"));
}

TEST(Owners, HundredsOfProcessesWorkAtOnce) {
  // Under a sanitizer, 500 starve the daemon and the tests that run beside this one.
  constexpr int kWorkers = kSanitized ? 100 : 500;
  const Daemon daemon;
  std::vector<Process> workers;
  for (int i = 0; i < kWorkers; ++i) {
    workers.emplace_back([&](const Line& parent) {
      const Client client = daemon.Connect();
      parent.Say();
      parent.Hear();
      for (int step = 0; step < 10; ++step) {
        const Block block = client.Allocate(1000).value();
        std::ranges::fill(block.as<int>(), i);
        if (!client.GetStats().ok() || std::ranges::count(block.as<int>(), i) != 250) return false;
      }
      return true;
    });
  }
  for (const Process& worker : workers) worker.line().Hear();
  const Client watcher = daemon.Connect();
  EXPECT_EQ(watcher.GetStats()->owners, kWorkers + 1);
  for (const Process& worker : workers) worker.line().Say();
  for (Process& worker : workers) EXPECT_EQ(worker.Wait(), 0);
  EXPECT_TRUE(Eventually([&] { return watcher.GetStats()->owners == 1; }));
  EXPECT_EQ(watcher.GetStats()->used_blocks, 0);
}

}  // namespace
}  // namespace headfirst::testing
