// The region's huge pages, as the kernel reports them of a real daemon.
#include "server/system/huge_pages.h"

#include <fcntl.h>

#include <fstream>

#include "headfirst/limits.h"
#include "tests/support/check.h"
#include "tests/support/process.h"

namespace headfirst::testing {
namespace {

constexpr uint64_t kHuge = kernel::kHugePageBytes;

uint64_t HugeBytesMappedBy(pid_t pid) {
  std::ifstream report("/proc/" + std::to_string(pid) + "/smaps_rollup");
  std::string word;
  while (report >> word && word != "ShmemPmdMapped:") continue;
  uint64_t kibibytes = 0;
  report >> kibibytes;
  return kibibytes * kKiB;
}

class HugePages : public ::testing::Test {
 protected:
  void SetUp() override {
    const UniqueFd file(memfd_create("probe", 0));
    ASSERT_EQ(fallocate(file.get(), 0, 0, kHuge), 0);
    const UniqueMapping mapping = server::MapForHugePages(file.get(), kHuge);
    ASSERT_EQ(reinterpret_cast<uintptr_t>(mapping.get()) % kHuge, 0);
    madvise(mapping.get(), kHuge, kernel::kMadvCollapse);
    mapping.get()[0] = std::byte{1};
    if (HugeBytesMappedBy(getpid()) == 0) GTEST_SKIP() << "the kernel gives no huge page here";
  }
};

TEST_F(HugePages, AFixedRegionHasThemFromTheStartAndAllItsMemory) {
  Daemon daemon({"--size", "5M"});
  const Client client = daemon.Connect();
  const Block block = client.Allocate(8).value();
  EXPECT_GE(HugeBytesMappedBy(daemon.process().pid()), kHuge);
  EXPECT_EQ(client.GetStats()->resident_bytes, 5 * kMiB);
}

TEST_F(HugePages, ASparseRegionGetsThemWhereItIsFullAndBusyAndGivesThemBack) {
  Daemon daemon({"--size", "auto"});
  const Client client = daemon.Connect();
  const std::vector<uint64_t> sizes(3 * kHuge / 1024, 1008);
  for (int round = 0; round < 2; ++round) {
    std::vector<Block> blocks = client.AllocateMany(sizes).value();
    for (const Block& block : blocks) std::ranges::fill(block.as<uint64_t>(), block.id());
    Block& busy = blocks[blocks.size() / 2];
    EXPECT_TRUE(Eventually([&] {
      for (int i = 0; i < 1000; ++i) {
        busy = Block();
        busy = client.Allocate(1008).value();
      }
      std::ranges::fill(busy.as<uint64_t>(), busy.id());
      return HugeBytesMappedBy(daemon.process().pid()) != 0;
    }));
    EXPECT_LT(client.GetStats()->resident_bytes, 3 * kHuge + 64 * kKiB);
    for (const Block& block : blocks)
      ASSERT_EQ(std::ranges::count(block.as<uint64_t>(), block.id()), 1008 / 8);
    EXPECT_TRUE(client.Verify()->ok);
    ASSERT_OK(client.FreeMany(blocks));
    EXPECT_TRUE(Eventually([&] { return client.GetStats()->resident_bytes < 64 * kKiB; }));
  }
}

}  // namespace
}  // namespace headfirst::testing
