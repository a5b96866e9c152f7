// Clients that write where they should not.
#include <cstring>
#include <filesystem>
#include <random>

#include "headfirst/limits.h"
#include "tests/support/check.h"
#include "tests/support/raw.h"

namespace headfirst::testing {
namespace {

TEST(Damage, AnOverrunIsTracedToItsBlockAndOwner) {
  const Daemon daemon({"--policy", "classic"});
  const Client culprit = daemon.Connect({.label = "culprit"});
  const Client others = daemon.Connect();
  Block overrun = culprit.Allocate(64).value();
  std::vector<Block> victims = others.AllocateMany(std::vector<uint64_t>(3, 8)).value();
  EXPECT_TRUE(others.Verify()->ok);
  std::memset(overrun.data(), 0, overrun.size() + 32);

  const Verdict verdict = others.Verify().value();
  EXPECT_FALSE(verdict.ok);
  ASSERT_EQ(verdict.damaged.size(), 2);
  for (const Damage& damage : verdict.damaged) {
    EXPECT_EQ(damage.offset, overrun.offset());
    EXPECT_EQ(damage.owner->label, "culprit");
  }
  EXPECT_OK(others.FreeMany(victims));
  EXPECT_EQ(others.GetStats()->damaged_headers, 2);
  EXPECT_TRUE(others.Verify()->ok);
  EXPECT_TRUE(Eventually([&] { return daemon.Log().find("\"culprit\"") != std::string::npos; }));
}

TEST(Damage, OneStrayByteOutlastsTheNextTenantAndARestart) {
  Daemon daemon({"--policy", "classic"});
  const Client client = daemon.Connect();
  Block overrun = client.Allocate(64).value();
  overrun.data()[overrun.size()] = {};
  const Block next = client.Allocate(8).value();
  ASSERT_TRUE(daemon.Restart());
  EXPECT_EQ(client.Verify()->damaged.at(0).offset, overrun.offset());
  EXPECT_OK(overrun.Free());
  EXPECT_EQ(client.GetStats()->damaged_headers, 1);
}

TEST(Damage, ARegionOfNoiseChangesNoAnswerAndStopsNoRestart) {
  Daemon daemon;
  const Client client = daemon.Connect();
  std::mt19937_64 random(Seed());
  std::vector<Block> blocks;
  for (int i = 0; i < 3000; ++i) blocks.push_back(client.Allocate(random() % 1000).value());
  for (int i = 0; i < 1000; ++i) ASSERT_OK(blocks[random() % blocks.size()].Free());
  const auto layout = [&] {
    v1::GetLayoutResponse page = RAW(daemon, GetLayout, "").value();
    page.clear_version();
    return page.SerializeAsString();
  };
  const std::string before = layout();
  for (std::byte& byte : client.region()) byte = static_cast<std::byte>(random());

  EXPECT_TRUE(layout() == before);
  ASSERT_TRUE(daemon.Restart());
  EXPECT_TRUE(layout() == before);
  EXPECT_GT(client.Verify()->damaged_count, 2000);
  EXPECT_OK(client.Allocate(kMiB));
  EXPECT_OK(client.FreeMany(blocks));
  EXPECT_EQ(client.GetStats()->largest_allocatable_bytes, kDefaultRegionBytes - 16);
}

TEST(Damage, ATruncatedRegionGrowsBack) {
  const Daemon daemon;
  const Client client = daemon.Connect();
  std::filesystem::resize_file(daemon.dir() + "/region", 0);
  client.Allocate(kMiB).value().as<int>().back() = 1;
  EXPECT_EQ(std::filesystem::file_size(daemon.dir() + "/region"), kDefaultRegionBytes);
}

}  // namespace
}  // namespace headfirst::testing
