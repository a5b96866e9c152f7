// Batches and arenas.
#include <sys/vfs.h>

#include <random>

#include "headfirst/arena.h"
#include "tests/support/check.h"
#include "tests/support/raw.h"

namespace headfirst::testing {
namespace {

using absl::StatusCode;
using ::testing::ElementsAre;

TEST(Batch, EachItemHasItsOwnResultUnderTheRulesOfSingleCalls) {
  const Daemon daemon({"--quota", "1K"});
  const auto first = RAW(daemon, Batch, "pid: 1 sizes: [8, 2000, 20]").value();
  EXPECT_THAT(first.sizes(), ElementsAre(8, 0, 24));
  EXPECT_THAT(first.first_refusal(), ::testing::HasSubstr("quota"));
  const std::string frees = "free_offsets: [16, 24, " + std::to_string(first.offsets(2)) + "]";
  EXPECT_THAT(RAW(daemon, Batch, "pid: 2 " + frees)->free_results(),
              ElementsAre(v1::SEGFAULT, v1::UNALLOCATED, v1::SEGFAULT));
  EXPECT_TRUE(
      Fails(RAW(daemon, Batch, "pid: 1 sizes: [8, 0] " + frees), StatusCode::kInvalidArgument));
  EXPECT_THAT(RAW(daemon, Batch, "pid: 1 free_ids: [9, 0, 2] " + frees)->free_results(),
              ElementsAre(v1::UNALLOCATED, v1::UNALLOCATED, v1::FREED));
}

TEST(Batch, TheLibrarySplitsLongOnesAndFreesBeforeItAllocates) {
  const Daemon daemon;
  const Client client = daemon.Connect();
  std::vector<Block> blocks = client.AllocateMany(std::vector<uint64_t>(100'000, 100), 64).value();
  EXPECT_EQ(blocks.back().offset() % 64, 0);
  EXPECT_TRUE(
      Fails(client.AllocateMany(std::vector{8ul, 15 * kMiB}), StatusCode::kResourceExhausted));
  EXPECT_TRUE(Fails(client.AllocateMany(std::vector{8ul}, 3), StatusCode::kInvalidArgument));
  EXPECT_EQ(client.GetStats()->used_blocks, 100'000);

  const BatchResult result = client.Batch(blocks, std::vector{15 * kMiB, 15 * kMiB, 0ul}).value();
  EXPECT_EQ(std::ranges::count(result.freed, absl::OkStatus()), 100'000);
  EXPECT_TRUE(Fails(result.blocks[1], StatusCode::kResourceExhausted, "largest gap"));
  EXPECT_EQ(result.blocks[2]->id(), result.blocks[0]->id() + 1);
}

TEST(Batch, ADestructorDoesNotWaitForTheDaemon) {
  Daemon daemon;
  const Client client = daemon.Connect({.timeout = absl::InfiniteDuration()});
  std::vector<Block> blocks = client.AllocateMany(std::vector<uint64_t>(200'000, 8)).value();
  daemon.process().Pause();
  blocks.clear();
  daemon.process().Signal(SIGCONT);
  const Client watcher = daemon.Connect();
  EXPECT_TRUE(Eventually([&] { return watcher.GetStats()->used_blocks == 0; }));
}

TEST(Arena, GrowsKeepsItsObjectsApartAndGivesEmptyBlocksBack) {
  const Daemon daemon;
  const Client client = daemon.Connect();
  Arena arena(client, {.spare_bytes = 256 * kKiB});
  std::mt19937_64 random(Seed());
  std::vector<std::span<uint8_t>> live;
  uint64_t most_held = 0;
  for (int step = 0; step < 40'000 || !live.empty(); ++step) {
    if (step < 40'000 && (live.empty() || random() % 10 < (step % 20'000 < 10'000 ? 7 : 3))) {
      const size_t size = random() % (random() % 200 == 0 ? 200'000 : 500);
      const size_t alignment = size_t{1} << random() % 9;
      auto* data = static_cast<uint8_t*>(arena.Allocate(size, alignment).value());
      ASSERT_EQ(reinterpret_cast<uintptr_t>(data) % alignment, 0);
      std::ranges::fill(live.emplace_back(data, size), static_cast<uint8_t>(size));
    } else {
      std::swap(live[random() % live.size()], live.back());
      ASSERT_EQ(std::ranges::count(live.back(), static_cast<uint8_t>(live.back().size())),
                live.back().size());
      ASSERT_OK(arena.Free(live.back().data()));
      live.pop_back();
    }
    most_held = std::max(most_held, arena.held_bytes());
  }
  EXPECT_GT(most_held, kMiB);
  EXPECT_LE(client.GetStats()->used_bytes, 256 * kKiB);
  EXPECT_TRUE(client.Verify()->ok);
  arena.Trim();
  EXPECT_EQ(client.GetStats()->used_blocks, 0);
}

TEST(Arena, IsAMemoryResourceWithinTheQuota) {
  const Daemon daemon({"--quota", "100K"});
  Arena arena(daemon.Connect());
  std::pmr::vector<double> first(7000, 1.0, &arena);
  std::pmr::vector<double> second(4000, 2.0, &arena);
  EXPECT_THROW(first.resize(20'000), std::bad_alloc);
  EXPECT_TRUE(Fails(arena.Allocate(UINT64_MAX), StatusCode::kResourceExhausted));
  EXPECT_TRUE(Fails(arena.Allocate(8, 24), StatusCode::kInvalidArgument));
  EXPECT_TRUE(Fails(arena.Free(first.data() + 1), StatusCode::kNotFound));
  EXPECT_EQ(arena.used_bytes(), 11'000 * sizeof(double));
}

TEST(Arena, AChildsObjectsAreItsOwnReadableByOthersAndReclaimed) {
  const Daemon daemon;
  const Client client = daemon.Connect();
  Arena arena(client);
  void* inherited = arena.Allocate(8).value();
  Process child([&](const Line& parent) -> bool {
    arena.deallocate(inherited, 8);
    parent.Say(arena.OffsetOf(new (arena.Allocate(8).value()) char('x')));
    SleepForever();
  });
  EXPECT_EQ(client.region()[child.line().Hear()], std::byte{'x'});
  EXPECT_EQ(client.GetStats()->used_blocks, 2);
  child.Kill();
  EXPECT_TRUE(Eventually([&] { return client.GetStats()->used_blocks == 1; }));
  EXPECT_OK(arena.Free(inherited));
}

TEST(Arena, FreeingAnInheritedObjectNeverFreesANewOne) {
  const Daemon daemon;
  Arena arena(daemon.Connect());
  void* inherited = arena.Allocate(8).value();
  Process child([&](const Line& parent) {
    parent.Hear();
    arena.Allocate(8).value();
    return absl::IsNotFound(arena.Free(inherited));
  });
  ASSERT_OK(arena.Free(inherited));
  arena.Trim();
  child.line().Say();
  EXPECT_EQ(child.Wait(), 0);
}

TEST(LargeRegion, HasBlocksOver2GiBAndRestarts) {
  if (struct statfs fs = {}; statfs("/dev/shm", &fs) != 0 || fs.f_bavail * fs.f_bsize < 5 * kGiB) {
    GTEST_SKIP() << "/dev/shm has less than 5 GiB free";
  }
  Daemon daemon({"--size", "4G"});
  const Client client = daemon.Connect();
  Block large = client.Allocate(3 * kGiB).value();
  const Block high = client.Allocate(900 * kMiB).value();
  large.as<char>().back() = 'a';
  high.as<char>().back() = 'b';
  ASSERT_OK(large.Publish("large"));
  ASSERT_TRUE(daemon.Restart());
  EXPECT_EQ(daemon.Connect().Open("large")->as<char>()[3 * kGiB - 1], 'a');
  EXPECT_TRUE(client.Verify()->ok);
}

}  // namespace
}  // namespace headfirst::testing
