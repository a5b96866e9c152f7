// The library's main job, against a real daemon.
#include "headfirst/client.h"

#include <numeric>
#include <random>

#include "headfirst/limits.h"
#include "tests/support/check.h"
#include "tests/support/process.h"

namespace headfirst::testing {
namespace {

using absl::StatusCode;

TEST(Client, ABlockIsTypedMovableAndFreesItself) {
  const Daemon daemon;
  Client client = daemon.Connect();
  {
    Block block = client.Allocate(3 * sizeof(int)).value();
    ASSERT_EQ(block.as<int>().size(), 3);
    EXPECT_EQ(block.size(), 16);
    std::iota(block.as<int>().begin(), block.as<int>().end(), 7);
    Block other = client.Allocate(0).value();
    EXPECT_EQ(client.GetStats()->used_blocks, 2);
    other = std::move(block);
    EXPECT_EQ(other.as<int>()[2], 9);
    EXPECT_EQ(client.GetStats()->used_blocks, 1);
    EXPECT_EQ(client.GetLayout()->front().owner->pid, getpid());
  }
  EXPECT_EQ(client.GetStats()->used_blocks, 0);
}

TEST(Client, ABlockOutlivesItsClient) {
  const Daemon daemon;
  Block block = daemon.Connect().Allocate(8).value();
  block.as<uint64_t>()[0] = 1;
  EXPECT_EQ(daemon.Connect().GetStats()->used_blocks, 1);
  EXPECT_OK(block.Free());
  EXPECT_FALSE(block);
}

TEST(Client, TheAddressIsAligned) {
  const Daemon daemon;
  Client client = daemon.Connect();
  for (const uint64_t alignment : {uint64_t{64}, 4 * kKiB, kMaxAlignment}) {
    const Block block = client.Allocate(100, {.alignment = alignment}).value();
    EXPECT_EQ(reinterpret_cast<uintptr_t>(block.data()) % alignment, 0);
  }
  EXPECT_TRUE(Fails(client.Allocate(8, {.alignment = 24}), StatusCode::kInvalidArgument, "24"));
}

TEST(Client, ARefusalSaysWhoHoldsTheMemory) {
  const Daemon daemon;
  Client hog = daemon.Connect({.label = "hog"});
  const Block block = hog.Allocate(15 * kMiB).value();
  const auto refused = daemon.Connect().Allocate(2 * kMiB);
  for (const char* words : {"2097152 bytes", "1048544 of 16777216 bytes are free",
                            "largest gap is 1048544", "\"hog\"", "15 MiB"}) {
    EXPECT_TRUE(Fails(refused, StatusCode::kResourceExhausted, words));
  }
}

TEST(Client, SaysWhenNoDaemonRuns) {
  EXPECT_TRUE(Fails(Client::Connect({.dir = "/nonexistent"}), StatusCode::kUnavailable,
                    "start headfirstd"));
}

TEST(Client, SixteenProcessesDisturbNoByte) {
  const Daemon daemon;
  const uint64_t seed = Seed();
  std::vector<Process> workers;
  for (int worker = 1; worker <= 16; ++worker) {
    workers.emplace_back([&](const Line& parent) {
      Client client = daemon.Connect();
      std::mt19937_64 random(seed + worker);
      std::vector<Block> blocks(40);
      parent.Hear();
      for (int step = 0; step < 600; ++step) {
        Block& block = blocks[random() % blocks.size()];
        const auto bytes = block.as<uint8_t>();
        if (std::ranges::count(bytes, block.id() % 251) != std::ssize(bytes)) return false;
        block = client.Allocate(1 + random() % 16'000).value();
        std::ranges::fill(block.as<uint8_t>(), block.id() % 251);
      }
      return true;
    });
  }
  for (const Process& worker : workers) worker.line().Say();
  for (Process& worker : workers) EXPECT_EQ(worker.Wait(), 0);
  const Stats stats = daemon.Connect().GetStats().value();
  EXPECT_EQ(stats.allocations, 16 * 600);
  EXPECT_EQ(stats.frees, 16 * 600);
  EXPECT_EQ(stats.largest_allocatable_bytes, 16 * kMiB - 16);
}

}  // namespace
}  // namespace headfirst::testing
