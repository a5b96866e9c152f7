// fork() without exec.
#include <unistd.h>

#include <atomic>
#include <numeric>
#include <thread>

#include "headfirst/arena.h"
#include "tests/support/check.h"
#include "tests/support/process.h"

namespace headfirst::testing {
namespace {

TEST(Fork, AChildIsAnOwnerOfItsOwnAndFreesNothingOfItsParents) {
  const Daemon daemon;
  std::optional<Client> client = daemon.Connect();
  Block dropped = client->Allocate(8).value();
  Block freed = client->Allocate(8).value();
  dropped.as<int>()[0] = 5;
  const uint64_t parent = client->Identify()->id;
  Process child([&](const Line&) {
    const bool readable = dropped.as<int>()[0] == 5;
    const bool refused = absl::IsFailedPrecondition(dropped.Publish("x"));
    const Owner self = client->Identify().value();
    dropped = Block();
    freed.Free().IgnoreError();
    const bool grandchild =
        Process([&](const Line&) { return client->Identify()->id > self.id; }).Wait() == 0;
    client.reset();
    return readable && refused && grandchild && self.id != parent && self.pid == getpid();
  });
  EXPECT_EQ(child.Wait(), 0);
  EXPECT_EQ(client->GetStats()->used_blocks, 2);
  EXPECT_OK(freed.Free());
}

TEST(Fork, ABusyThreadedParentForksAHundredTimes) {
  if (kSanitized)
    GTEST_SKIP() << "the sanitizers' allocators are not safe to fork while other threads use them";
  const Daemon daemon;
  const Client client = daemon.Connect();
  std::atomic<int> failures = 0;
  {
    std::vector<std::jthread> threads;
    for (int i = 0; i < 3; ++i) {
      threads.emplace_back([&, i](const std::stop_token& stop) {
        while (!stop.stop_requested()) {
          failures += !(i == 0 ? daemon.Connect() : client).Allocate(100).ok();
        }
      });
    }
    for (int round = 0; round < 100; ++round) {
      Process child([&](const Line&) {
        for (int i = 0; i < 5; ++i) client.Allocate(100).value().as<int>()[0] = i;
        return true;
      });
      ASSERT_EQ(child.Wait(), 0);
      ASSERT_OK(client.Allocate(100));
    }
  }
  EXPECT_EQ(failures, 0);
  EXPECT_TRUE(Eventually([&] { return client.GetStats()->owners == 1; }));
  EXPECT_EQ(client.GetStats()->used_blocks, 0);
}

TEST(Fork, ADaemonisedProgramKeepsTheBlocksInItsHand) {
  const Daemon service;
  const Client watcher = service.Connect();
  Block published = watcher.Allocate(8).value();
  published.as<int>()[0] = 3;
  ASSERT_OK(published.Publish("input"));
  Process starter([&](const Line& test) {
    const Client client = service.Connect({.inherit = true});
    Block own = client.Allocate(8).value();
    own.as<int>()[0] = 40;
    const Block opened = client.Open("input").value();
    Arena arena(client);
    const std::pmr::vector<int> samples(100, 5, &arena);
    if (daemon(0, 0) != 0) return false;
    arena.Allocate(8).value();
    test.Say(client.Identify()->pid == getpid());
    test.Hear();
    test.Say(own.as<int>()[0] + opened.as<int>()[0] + std::reduce(samples.begin(), samples.end()));
    own = Block();
    test.Hear();
    return true;
  });
  ASSERT_EQ(starter.Wait(), 0);
  ASSERT_TRUE(starter.line().Hear());
  ASSERT_OK(published.Free());
  std::vector<Block> all_else;
  for (uint64_t size = kDefaultRegionBytes; size >= 8;) {
    if (size > watcher.GetStats()->largest_allocatable_bytes)
      size /= 2;
    else
      all_else.push_back(watcher.Allocate(size).value());
  }
  for (const Block& block : all_else) std::ranges::fill(block.as<char>(), 0);
  all_else.clear();
  starter.line().Say();
  EXPECT_EQ(starter.line().Hear(), 543);
  EXPECT_TRUE(Eventually([&] { return watcher.GetStats()->used_blocks == 3; }));
  starter.line().Say();
  EXPECT_TRUE(Eventually([&] { return watcher.GetStats()->used_blocks == 0; }));
}

TEST(Fork, AHoldEndsHoweverEarlyTheChildDiesOrExecs) {
  const Daemon daemon;
  const Client client = daemon.Connect({.inherit = true});
  std::vector<Process> children;
  for (int round = 0; round < 20; ++round) {
    const Block block = client.Allocate(100).value();
    children.emplace_back(
        [](const Line&) { return execlp("sleep", "sleep", "100", nullptr) == 0; });
    if (round % 2 == 0) children.back().Kill();
  }
  EXPECT_TRUE(Eventually([&] { return client.GetStats()->owners == 1; }));
  EXPECT_EQ(client.GetStats()->used_blocks, 0);
}

TEST(Fork, AGrandchildHoldsWhatBothItsAncestorsHad) {
  const Daemon daemon;
  const Client client = daemon.Connect({.inherit = true});
  Block first = client.Allocate(8).value();
  Process child([&](const Line& test) {
    Block second = client.Allocate(8).value();
    if (fork() != 0) return true;
    test.Hear();
    first = Block();
    test.Hear();
    second = Block();
    test.Hear();
    return true;
  });
  ASSERT_EQ(child.Wait(), 0);
  ASSERT_OK(first.Free());
  ASSERT_TRUE(Eventually([&] { return client.GetStats()->owners == 2; }));
  for (uint64_t blocks = 3; blocks-- > 0; child.line().Say()) {
    EXPECT_TRUE(Eventually([&] { return client.GetStats()->used_blocks == blocks; }));
  }
}

TEST(Fork, AnInheritedBlockCanBePassedOnUntilItHasGone) {
  const Daemon daemon;
  const Client client = daemon.Connect();
  Block block = client.Allocate(8).value();
  Process child([&](const Line& parent) {
    const Loan loan = block.Lend().value();
    client.Borrow(loan)->as<int>()[0] = 7;
    parent.Say(client.GetStats()->open_references);
    parent.Hear();
    return absl::IsNotFound(block.Lend().status());
  });
  EXPECT_EQ(child.line().Hear(), 0);
  EXPECT_EQ(block.as<int>()[0], 7);
  const BlockRef ref = block.ref();
  EXPECT_EQ(daemon.Connect().Resolve(ref)->as<int>()[0], 7);
  ASSERT_OK(block.Free());
  const Block next_tenant = client.Allocate(8).value();
  EXPECT_TRUE(Fails(client.Resolve(ref), absl::StatusCode::kNotFound));
  const Daemon other;
  const Block twin = other.Connect().Allocate(8).value();
  EXPECT_TRUE(Fails(other.Connect().Resolve(ref), absl::StatusCode::kNotFound, "region"));
  child.line().Say();
  EXPECT_EQ(child.Wait(), 0);
}

}  // namespace
}  // namespace headfirst::testing
