// The arena's lists of freed objects. speeds_test.cc has its dealings with the daemon.
#include "headfirst/arena.h"

#include <algorithm>
#include <map>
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

TEST(QuickFit, EveryAlignmentUpTo16ReusesAFreedObject) {
  const Daemon daemon;
  Arena arena(daemon.Connect());
  for (const uint64_t alignment : {0, 1, 2, 4, 8, 16}) {
    EXPECT_TRUE(internal::QuickFit::IsFastAlignment(alignment)) << alignment;
    for (uint64_t size = 1; size < 5000; size += 7) {
      void* first = arena.Allocate(size, alignment).value();
      void* second = arena.Allocate(size, alignment).value();
      ASSERT_OK(arena.Free(first));
      ASSERT_EQ(arena.Allocate(size, alignment).value(), first) << size << " at " << alignment;
      ASSERT_OK(arena.Free(first));
      ASSERT_OK(arena.Free(second));
    }
  }
}

TEST(QuickFit, AListedObjectDoesNotExcuseABadRequest) {
  const Daemon daemon;
  Arena arena(daemon.Connect());
  for (const uint64_t size : {8, 16}) ASSERT_OK(arena.Free(arena.Allocate(size).value()));
  for (const uint64_t alignment : {3, 6, 12, 15, 24}) {
    EXPECT_TRUE(absl::IsInvalidArgument(arena.Allocate(16, alignment).status())) << alignment;
  }
  EXPECT_TRUE(absl::IsResourceExhausted(arena.Allocate(UINT64_MAX, 16).status()));
}

TEST(QuickFit, ABlockThatIsJustLargeEnoughServesWhereverItStarts) {
  const Daemon daemon;
  const Client client = daemon.Connect();
  std::vector<Block> shifts;
  for (uint64_t size = 1; size < 2200; size += 13) {
    for (const uint64_t alignment : {8, 16, 32}) {
      shifts.push_back(client.Allocate(8).value());
      Arena arena(client, {.first_block_bytes = 1});
      EXPECT_EQ(arena.OffsetOf(arena.Allocate(size, alignment).value()) % alignment, 0);
    }
  }
}

TEST(QuickFit, ObjectsOfMixedAlignmentsAreAlignedAndApart) {
  const Daemon daemon;
  const Client client = daemon.Connect();
  Arena arena(client, {.first_block_bytes = 1000});
  std::mt19937_64 random(Seed());
  std::vector<Block> shifts;  // So that the arena's blocks start at any multiple of 8.
  std::vector<void*> objects(500);
  std::map<uint64_t, uint64_t> ends;
  for (int i = 0; i < 50'000; ++i) {
    if (i < 500 && i % 10 == 0) shifts.push_back(client.Allocate(8).value());
    void*& object = objects[random() % objects.size()];
    if (object != nullptr) {
      ends.erase(arena.OffsetOf(object));
      ASSERT_OK(arena.Free(object));
    }
    const uint64_t size = 1 + random() % (uint64_t{16} << random() % (i % 50 == 0 ? 15 : 9));
    const uint64_t alignment = uint64_t{1} << random() % 7;
    object = arena.Allocate(size, alignment).value();
    const uint64_t offset = arena.OffsetOf(object);
    ASSERT_EQ(offset % alignment, 0) << size << " at " << alignment;
    const auto [added, fresh] = ends.emplace(offset, offset + size);
    ASSERT_TRUE(fresh);
    ASSERT_TRUE(added == ends.begin() || std::prev(added)->second <= offset);
    ASSERT_TRUE(std::next(added) == ends.end() || offset + size <= std::next(added)->first);
  }
  for (void* object : objects) ASSERT_OK(arena.Free(object));
  EXPECT_EQ(arena.used_bytes(), 0);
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

TEST(QuickFit, ALargeArenaHoldsLittleMoreThanItUsesAndOneObjectKeepsLittle) {
  const Daemon daemon({"--size", "auto"});
  Arena arena(daemon.Connect());
  std::vector<void*> objects(2200);
  for (void*& object : objects) object = arena.Allocate(64 * kKiB).value();
  EXPECT_LT(arena.held_bytes(), arena.used_bytes() / 7 * 8);
  objects.pop_back();
  for (void* object : objects) ASSERT_OK(arena.Free(object));
  arena.Trim();
  EXPECT_LT(arena.held_bytes(), 17 * kMiB);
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
