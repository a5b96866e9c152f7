// The arena's lists of freed objects. speeds_test.cc has its dealings with the daemon.
#include "headfirst/arena.h"

#include <algorithm>
#include <random>

#include "tests/support/check.h"
#include "tests/support/process.h"

namespace headfirst::testing {
namespace {

constexpr uint64_t kLargestListed = internal::QuickFit::kLargestListed;

TEST(QuickFit, ReusesTheObjectOfTheSizeThatWasFreedLast) {
  const Daemon daemon;
  Arena arena(daemon.Connect());
  void* first = arena.Allocate(40).value();
  void* second = arena.Allocate(40).value();
  ASSERT_OK(arena.Free(first));
  ASSERT_OK(arena.Free(second));
  EXPECT_EQ(arena.used_bytes(), 0);
  EXPECT_EQ(arena.Allocate(33).value(), second);
  EXPECT_EQ(arena.Allocate(40, 4).value(), first);
  EXPECT_EQ(arena.used_bytes(), 80);
}

TEST(QuickFit, AMiddlingBlockServesASlightlySmallerRequestButNoLargerOne) {
  const Daemon daemon;
  Arena arena(daemon.Connect());
  void* object = arena.Allocate(20'000).value();
  ASSERT_OK(arena.Free(object));
  EXPECT_NE(arena.Allocate(20'008).value(), object);
  EXPECT_EQ(arena.Allocate(19'000).value(), object);
  EXPECT_EQ(arena.used_bytes(), 39'008);
  ASSERT_OK(arena.Free(object));
  EXPECT_EQ(arena.used_bytes(), 20'008);
}

TEST(QuickFit, RefusesEveryFreeButTheFirstOfALiveObject) {
  const Daemon daemon;
  const Client client = daemon.Connect();
  Arena arena(client);
  Arena other(client);
  void* foreign = other.Allocate(8).value();
  EXPECT_TRUE(absl::IsNotFound(arena.Free(foreign)));
  for (const uint64_t size : {kGranule, 3 * kGranule, kLargestListed, kLargestListed + 1}) {
    auto* object = static_cast<char*>(arena.Allocate(size).value());
    for (int distance = -300; distance <= 300; ++distance) {
      ASSERT_TRUE(distance == 0 || absl::IsNotFound(arena.Free(object + distance))) << distance;
    }
    EXPECT_EQ(arena.used_bytes(), RoundUp(size, kGranule));
    ASSERT_OK(arena.Free(object));
    EXPECT_TRUE(absl::IsNotFound(arena.Free(object)));
  }
  EXPECT_TRUE(absl::IsNotFound(arena.Free(foreign)));
  EXPECT_TRUE(absl::IsNotFound(arena.Free(nullptr)));
  EXPECT_TRUE(absl::IsNotFound(arena.Free(&other)));
  EXPECT_EQ(arena.used_bytes(), 0);
}

TEST(QuickFit, WritesToFreedObjectsAndHeadersDoNotMisleadIt) {
  const Daemon daemon;
  Arena arena(daemon.Connect());
  auto* object = static_cast<char*>(arena.Allocate(64).value());
  ASSERT_OK(arena.Free(object));
  std::fill(object - kHeaderBytes, object + 64, '\xff');
  EXPECT_TRUE(absl::IsNotFound(arena.Free(object)));
  EXPECT_EQ(arena.Allocate(64).value(), object);
  EXPECT_NE(arena.Allocate(64).value(), object);
}

TEST(QuickFit, ListedObjectsMakeRoomForOtherSizesBeforeItGrows) {
  const Daemon daemon;
  Arena arena(daemon.Connect());
  for (uint64_t size = 8; size <= kLargestListed; size += 8) {
    std::vector<void*> objects(48 * kKiB / (size + kHeaderBytes));
    for (void*& object : objects) object = arena.Allocate(size).value();
    for (void* object : objects) ASSERT_OK(arena.Free(object));
  }
  EXPECT_EQ(arena.held_bytes(), 64 * kKiB);
}

TEST(QuickFit, ListedObjectsKeepNoBlockFromTheDaemon) {
  const Daemon daemon;
  const Client client = daemon.Connect();
  Arena arena(client, {.spare_bytes = 0});
  arena.Allocate(8).value();
  std::mt19937_64 random(Seed());
  for (int round = 0; round < 3; ++round) {
    std::vector<void*> objects(5000);
    for (void*& object : objects) object = arena.Allocate(random() % 500).value();
    ASSERT_GT(arena.held_bytes(), kMiB);
    std::ranges::shuffle(objects, random);
    for (void* object : objects) ASSERT_OK(arena.Free(object));
    EXPECT_EQ(arena.used_bytes(), 8);
    EXPECT_EQ(arena.held_bytes(), 64 * kKiB);
    EXPECT_TRUE(Eventually([&] { return client.GetStats()->used_blocks == 1; }));
  }
}

}  // namespace
}  // namespace headfirst::testing
