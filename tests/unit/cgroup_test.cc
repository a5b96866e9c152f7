// Reading memory limits, from a tree of files like the kernel's.
#include "server/system/cgroup.h"

#include <absl/strings/str_cat.h>

#include "headfirst/limits.h"
#include "server/system/memory_limit.h"
#include "tests/support/check.h"
#include "tests/support/scratch.h"

namespace headfirst::server {
namespace {

using ::testing::ElementsAre;
using ::testing::FieldsAre;
using ::testing::IsEmpty;

class CgroupTree : public ::testing::Test {
 protected:
  std::string Path(const std::string& name) const { return scratch_.path() + "/" + name; }
  template <typename... Pieces>
  void Write(const std::string& name, const Pieces&... pieces) const {
    std::filesystem::create_directories(std::filesystem::path(Path(name)).parent_path());
    testing::WriteFile(Path(name), absl::StrCat(pieces..., "\n"));
  }
  void MountVersion2(const std::string& own) const {
    Write("mountinfo", "22 1 8:1 / / rw - ext4 /dev/sda1 rw\n30 22 0:26 / ", Path("v\\0402"),
          " rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate");
    Write("cgroup", "0::", own);
  }
  std::vector<MemoryReading> Read() const { return Cgroups(scratch_.path()).ReadMemoryLimits(); }

  testing::Scratch scratch_;
};

TEST_F(CgroupTree, Version2HasALimitAtEachLevelThatSetsOne) {
  MountVersion2("/job/step/task");
  Write("v 2/job/step/task/memory.max", "max");
  Write("v 2/job/step/memory.max", 900);
  Write("v 2/job/step/memory.high", 800);
  Write("v 2/job/step/memory.current", 10);
  Write("v 2/job/memory.max", 1000);
  Write("v 2/job/memory.high", "max");
  Write("v 2/job/memory.current", 700);
  Write("v 2/job/memory.stat",
        "anon 100\nfile 590\nshmem 290\ninactive_file 200\nactive_file 100\nslab_reclaimable 10");
  EXPECT_THAT(Read(), ElementsAre(FieldsAre(Path("v 2/job/step/memory.high"), 800, 10),
                                  FieldsAre(Path("v 2/job/memory.max"), 1000, 390)));
}

TEST_F(CgroupTree, Version1InAContainerKnowsOfAncestorsOutOfSight) {
  Write("mountinfo", "31 22 0:27 /pod/box ", Path("cpu"), " ro - cgroup cgroup rw,cpu\n",
        "32 22 0:28 /pod/box ", Path("v1"), " ro - cgroup cgroup rw,memory");
  Write("cgroup", "5:cpu:/pod/box\n4:memory:/pod/box\n0::/");
  Write("v1/memory.limit_in_bytes", "9223372036854771712");
  Write("v1/memory.usage_in_bytes", 500);
  Write("v1/memory.stat", "active_file 1\nhierarchical_memory_limit 2000\ntotal_active_file 30");
  EXPECT_THAT(Read(), ElementsAre(FieldsAre(Path("v1/memory.stat"), 2000, 470)));
  Write("cgroup", "4:memory:/pod/boxes");
  EXPECT_THAT(Read(), IsEmpty());
}

TEST_F(CgroupTree, WhatCannotBeReadIsNoLimit) {
  EXPECT_THAT(Read(), IsEmpty());
  MountVersion2("/gone");
  EXPECT_THAT(Read(), IsEmpty());
}

TEST_F(CgroupTree, TheLimitWithTheLeastRoomRefuses) {
  MountVersion2("/step");
  Write("v 2/step/memory.max", 128 * kMiB);
  Write("v 2/memory.max", 256 * kMiB);
  Write("v 2/memory.current", 200 * kMiB);
  MemoryLimit limit(Cgroups(scratch_.path()));
  EXPECT_TRUE(limit.Allows(40 * kMiB));
  EXPECT_FALSE(limit.Allows(40 * kMiB + 1));
  EXPECT_TRUE(limit.CouldEverAllow(120 * kMiB));
  EXPECT_FALSE(limit.CouldEverAllow(120 * kMiB + 1));
  EXPECT_TRUE(testing::Fails(limit.Refusal("it", kGiB, "wait"),
                             absl::StatusCode::kResourceExhausted,
                             "limit of 256 MiB in " + Path("v 2/memory.max")));

  Write("v 2/memory.current", 230 * kMiB);
  limit.Charge(4 * kMiB);
  EXPECT_FALSE(limit.Allows(10 * kMiB + 1));
  EXPECT_EQ(limit.room(), 10 * kMiB);
}

TEST_F(CgroupTree, ACallerThatMayWaitIsAnsweredOnlyFromAReadingThatMissedNothing) {
  MountVersion2("/");
  Write("v 2/memory.max", 128 * kMiB);
  MemoryLimit limit(Cgroups(scratch_.path()));
  int wakes = 0;
  limit.SetReader([&] { ++wakes; });
  const auto allows = [&](uint64_t bytes) { return limit.Allows(bytes, /*may_wait=*/true); };
  EXPECT_FALSE(allows(1));
  EXPECT_TRUE(limit.CouldEverAllow(kGiB, /*may_wait=*/true));
  EXPECT_EQ(wakes, 1);

  // Memory is reserved, and then returned, while the reader is under way.
  for (const uint64_t used : {100 * kMiB, 20 * kMiB}) {
    const std::vector<MemoryReading> outdated = limit.Read();
    Write("v 2/memory.current", used);
    used == 100 * kMiB ? limit.Charge(used) : limit.Uncharge();
    limit.Deliver(outdated, [&] { EXPECT_FALSE(allows(1)); });
    EXPECT_TRUE(limit.pending());
  }
  limit.Deliver(limit.Read(), [&] {
    EXPECT_TRUE(allows(100 * kMiB));
    EXPECT_FALSE(allows(100 * kMiB + 1));
  });
  EXPECT_FALSE(limit.pending());
  EXPECT_EQ(wakes, 3);
}

}  // namespace
}  // namespace headfirst::server
