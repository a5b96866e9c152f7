// Publishing, opening, handing over and resizing.
#include <absl/strings/str_cat.h>

#include "headfirst/limits.h"
#include "tests/support/check.h"
#include "tests/support/raw.h"

namespace headfirst::testing {
namespace {

using absl::StatusCode;
using absl::StrCat;

class Sharing : public ::testing::Test {
 protected:
  uint64_t UsedBlocks() { return client_.GetStats()->used_blocks; }

  // A process that publishes a block of 42s and stays.
  Process Publisher(const std::string& name, bool keep = false) {
    Process publisher([&](const Line& parent) {
      Block block = daemon_.Connect().Allocate(100).value();
      std::ranges::fill(block.as<uint8_t>(), 42);
      parent.Say(block.Publish(name, {.keep = keep, .metadata = {"u1\0", 3}}).ok());
      parent.Hear();
      parent.Say(block.Free().ok());
      SleepForever();
      return false;
    });
    EXPECT_TRUE(publisher.line().Hear());
    return publisher;
  }

  // Takes and overwrites all the room there is.
  void Trample() {
    std::vector<Block> blocks;
    while (const uint64_t size = client_.GetStats()->largest_allocatable_bytes) {
      std::ranges::fill(blocks.emplace_back(client_.Allocate(size).value()).as<uint8_t>(), 0xEE);
    }
  }

  const Daemon daemon_;
  const Client client_ = daemon_.Connect();
};

TEST_F(Sharing, AnOpenBlockSurvivesItsOwnersFreeUntilTheLastClose) {
  const Process owner = Publisher("grid");
  Block first = client_.Open("grid").value();
  Block second = client_.Open("grid").value();
  EXPECT_EQ(first.metadata(), std::string("u1\0", 3));
  EXPECT_FALSE(first.owned());
  owner.line().Say();
  ASSERT_TRUE(owner.line().Hear());
  EXPECT_TRUE(Fails(client_.Open("grid"), StatusCode::kNotFound));
  ASSERT_OK(first.Free());
  Trample();
  EXPECT_THAT(second.as<uint8_t>(), ::testing::AllOf(::testing::SizeIs(100), ::testing::Each(42)));
  second = Block();
  EXPECT_EQ(UsedBlocks(), 0);
}

TEST_F(Sharing, AnOpenBlockSurvivesItsOwnersDeathUntilTheReaders) {
  Process owner = Publisher("grid");
  Process reader([&](const Line& parent) {
    const Block block = client_.Open("grid").value();
    parent.Say();
    parent.Hear();
    parent.Say(std::ranges::count(block.as<uint8_t>(), 42));
    SleepForever();
    return false;
  });
  reader.line().Hear();
  owner.Kill();
  ASSERT_TRUE(Eventually([&] { return client_.GetStats()->published_names == 0; }));
  Trample();
  reader.line().Say();
  EXPECT_EQ(reader.line().Hear(), 100);
  reader.Kill();
  EXPECT_TRUE(Eventually([&] { return UsedBlocks() == 0; }));
}

TEST_F(Sharing, AReadersExitRemovesOnlyItsReference) {
  const Process owner = Publisher("grid");
  EXPECT_EQ(Process([&](const Line&) { return daemon_.Connect().Open("grid").ok(); }).Wait(), 0);
  EXPECT_EQ(client_.GetStats()->open_references, 0);
  EXPECT_EQ(client_.Open("grid")->as<uint8_t>()[99], 42);
}

TEST_F(Sharing, AKeptBlockOutlivesItsPublisherAndHasOneTaker) {
  for (int round = 0; round < 10; ++round) {
    Publisher("prize", /*keep=*/true).Kill();
    ASSERT_TRUE(Eventually([&] { return client_.GetStats()->owners == 1; }));
    const auto take = [&](const Line& parent) {
      const Client client = daemon_.Connect();
      parent.Hear();
      const auto block = client.Open("prize", {.take = true});
      parent.Say(block.ok() && block->owned() && block->as<uint8_t>()[0] == 42);
      return block.ok() || absl::IsNotFound(block.status());
    };
    std::array takers = {Process(take), Process(take)};
    for (const Process& taker : takers) taker.line().Say();
    EXPECT_EQ(takers[0].line().Hear() + takers[1].line().Hear(), 1);
    for (Process& taker : takers) EXPECT_EQ(taker.Wait(), 0);
    EXPECT_EQ(UsedBlocks(), 0);
  }
}

TEST_F(Sharing, OnlyAKeptBlockIsAnyonesToTakeOrUnpublish) {
  const Process owner = Publisher("mine");
  EXPECT_TRUE(Fails(client_.Open("mine", {.take = true}), StatusCode::kPermissionDenied, "keep"));
  EXPECT_TRUE(Fails(client_.Unpublish("mine"), StatusCode::kPermissionDenied));
  Publisher("kept", /*keep=*/true).Kill();
  EXPECT_OK(client_.Unpublish("kept"));
  EXPECT_TRUE(Eventually([&] { return UsedBlocks() == 1; }));
}

TEST(Loans, AreBorrowedOnceAndOutliveTheirLenderAndARestartForAWhile) {
  Daemon daemon;
  const Client reader = daemon.Connect();
  std::array<Loan, 2> loans;
  {
    const Client lender = daemon.Connect();
    const Block unlent = lender.Allocate(8).value();
    const Block block = lender.Allocate(4).value();
    block.as<int>()[0] = 7;
    for (Loan& loan : loans) loan = block.Lend().value();
  }
  ASSERT_TRUE(daemon.Restart());
  EXPECT_EQ(reader.GetStats()->used_blocks, 1);
  EXPECT_EQ(reader.Borrow(loans[0])->Reopen()->as<int>()[0], 7);
  EXPECT_TRUE(Fails(reader.Borrow(loans[0]), absl::StatusCode::kNotFound, "once"));
  EXPECT_TRUE(Fails(reader.Allocate(8)->Transfer({.owner_id = loans[0].lender_id}),
                    absl::StatusCode::kNotFound));
  ASSERT_TRUE(daemon.Restart({"--loan-seconds", "0"}));
  EXPECT_TRUE(Eventually([&] { return reader.GetStats()->used_blocks == 0; }));
  EXPECT_EQ(reader.GetStats()->owners, 1);
}

TEST_F(Sharing, NamesAreUniqueAndBounded) {
  Block a = client_.Allocate(8).value();
  Block b = client_.Allocate(8).value();
  ASSERT_OK(a.Publish("x"));
  EXPECT_TRUE(Fails(b.Publish("x"), StatusCode::kAlreadyExists));
  EXPECT_TRUE(Fails(a.Publish("y"), StatusCode::kAlreadyExists, "\"x\""));
  EXPECT_TRUE(Fails(b.Publish(""), StatusCode::kInvalidArgument));
  EXPECT_TRUE(Fails(b.Publish("\xff"), StatusCode::kInvalidArgument, "UTF-8"));
  EXPECT_TRUE(
      Fails(b.Publish(std::string(256, 'n')), StatusCode::kInvalidArgument, "limit of 255"));
  EXPECT_TRUE(Fails(b.Publish("y", {.metadata = std::string(4097, 0)}),
                    StatusCode::kInvalidArgument, "limit of 4096"));
  ASSERT_OK(client_.Unpublish("x"));
  EXPECT_OK(b.Publish("x"));
}

TEST_F(Sharing, ATransferredBlockIsTheRecipients) {
  Process recipient([&](const Line& parent) {
    const Client client = daemon_.Connect();
    parent.Say();
    const Block block = client.Adopt({parent.Hear(), parent.Hear(), parent.Hear()}).value();
    return block.as<int>().size() == 1 && block.as<int>()[0] == 9;
  });
  recipient.line().Hear();
  Block block = client_.Allocate(sizeof(int)).value();
  block.as<int>()[0] = 9;
  EXPECT_TRUE(Fails(block.Transfer({.pid = 4'000'000'000}), StatusCode::kNotFound));
  const Receipt receipt = block.Transfer({.pid = static_cast<uint32_t>(recipient.pid())}).value();
  EXPECT_FALSE(block);
  EXPECT_TRUE(Fails(client_.Adopt(receipt), StatusCode::kPermissionDenied));
  for (const uint64_t word : {receipt.offset, receipt.id, receipt.length})
    recipient.line().Say(word);
  EXPECT_EQ(recipient.Wait(), 0);
  EXPECT_EQ(UsedBlocks(), 0);
}

TEST_F(Sharing, DeclaredOwnersShareTooAndExistOnlyWhileTheyHold) {
  const std::string at =
      StrCat(" offset: ", RAW(daemon_, Allocate, "pid: 1 size: 8")->block().offset());
  EXPECT_EQ(RAW(daemon_, Transfer, "pid: 1 to_pid: 2" + at)->block().owner().pid(), 2);
  ASSERT_OK(RAW(daemon_, Publish, "pid: 2 name: 'n'" + at));
  ASSERT_OK(RAW(daemon_, Open, "pid: 3 name: 'n'"));
  EXPECT_EQ(RAW(daemon_, Free, "pid: 2" + at)->result(), v1::FREED);
  EXPECT_EQ(RAW(daemon_, Free, "pid: 2" + at)->result(), v1::UNALLOCATED);
  EXPECT_TRUE(Fails(RAW(daemon_, Close, "pid: 2" + at), StatusCode::kNotFound));
  EXPECT_EQ(UsedBlocks(), 1);
  ASSERT_OK(RAW(daemon_, Close, "pid: 3" + at));
  EXPECT_EQ(UsedBlocks(), 0);
  EXPECT_EQ(client_.GetStats()->owners, 1);
}

TEST_F(Sharing, ResizeStaysInPlaceIfItCanAndMovesIfItMust) {
  Block first = client_.Allocate(64).value();
  Block last = client_.Allocate(64, {.alignment = 64}).value();
  const uint64_t offset = first.offset();
  ASSERT_OK(first.Resize(kMiB));
  ASSERT_OK(first.Resize(16));
  EXPECT_EQ(first.offset(), offset);
  EXPECT_EQ(client_.GetStats()->used_bytes, 16 + last.size());

  std::ranges::fill(last.as<uint8_t>(), 5);
  ASSERT_OK(last.Publish("pinned"));
  EXPECT_TRUE(Fails(last.Resize(8), StatusCode::kFailedPrecondition));
  EXPECT_TRUE(Fails(last.Resize(4096), StatusCode::kFailedPrecondition));
  ASSERT_OK(client_.Unpublish("pinned"));
  ASSERT_OK(last.Resize(4096));
  EXPECT_EQ(last.offset() % 64, 0);
  EXPECT_THAT(last.as<uint8_t>().first(64), ::testing::Each(5));
  EXPECT_TRUE(Fails(last.Resize(UINT64_MAX), StatusCode::kResourceExhausted));
  EXPECT_EQ(UsedBlocks(), 2);
}

}  // namespace
}  // namespace headfirst::testing
