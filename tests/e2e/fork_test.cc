// fork() without exec.
#include <atomic>
#include <thread>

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

}  // namespace
}  // namespace headfirst::testing
