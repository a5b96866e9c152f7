// Read-only readers: a write faults in the process that makes it, however it came by the block.
#include <sys/resource.h>

#include <filesystem>

#include "tests/support/check.h"
#include "tests/support/raw.h"

namespace headfirst::testing {
namespace {

using absl::StatusCode;

class ReadOnly : public ::testing::TestWithParam<const char*> {
 protected:
  ReadOnly() { std::ranges::fill(block_.as<uint8_t>(), 42); }

  // Whether a process that gets the block thus can read it, and dies of writing to it.
  ::testing::AssertionResult Faults(const std::function<Block(const Client&)>& get) {
    Process writer([&](const Line& parent) {
      const rlimit no_core = {};
      setrlimit(RLIMIT_CORE, &no_core);
      std::signal(SIGSEGV, SIG_DFL);  // A sanitizer would exit instead.
      const Block block = get(daemon_.Connect());
      parent.Say(block.readonly() && block.as<uint8_t>()[99] == 42);
      *static_cast<volatile std::byte*>(block.data()) = std::byte{7};
      return true;
    });
    const bool read = writer.line().Hear();
    const int end = writer.Wait();
    if (read && end == 128 + SIGSEGV && std::ranges::count(block_.as<uint8_t>(), 42) == 100) {
      return ::testing::AssertionSuccess();
    }
    return ::testing::AssertionFailure() << "read " << read << ", then ended with " << end;
  }

  Daemon daemon_{{"--size", GetParam()}};
  const Client client_ = daemon_.Connect();
  Block block_ = client_.Allocate(100, {.alignment = 4096}).value();
};

INSTANTIATE_TEST_SUITE_P(Size, ReadOnly, ::testing::Values("1M", "auto"),
                         [](const auto& size) { return std::string(size.param); });

TEST_P(ReadOnly, IsTheReadersChoice) {
  ASSERT_OK(block_.Publish("grid"));
  EXPECT_TRUE(Faults([](const Client& it) { return it.Open("grid", {.readonly = true}).value(); }));
  const Block reader = client_.Open("grid", {.readonly = true}).value();
  client_.Open("grid").value().as<uint8_t>()[0] = 1;
  EXPECT_EQ(reader.as<uint8_t>()[0], 1);
  EXPECT_EQ(reinterpret_cast<uintptr_t>(reader.data()) % 4096, 0);
}

TEST_P(ReadOnly, IsThePublishersRuleThroughARestartUntilTheNameGoes) {
  ASSERT_OK(block_.Publish("grid", {.keep = true, .readonly = true}));
  ASSERT_TRUE(daemon_.Restart());
  EXPECT_TRUE(Faults([](const Client& it) { return it.Open("grid").value(); }));
  EXPECT_TRUE(RAW(daemon_, ListNames, "")->names(0).readonly());
  EXPECT_TRUE(Fails(client_.Open("grid", {.take = true, .readonly = true}),
                    StatusCode::kInvalidArgument, "leave out take or readonly"));
  Block taken = client_.Open("grid", {.take = true}).value();
  taken.as<uint8_t>()[0] = 1;
  ASSERT_OK(taken.Publish("grid"));
  EXPECT_FALSE(client_.Open("grid")->readonly());
}

TEST_P(ReadOnly, StaysSoWhenItIsPassedOn) {
  ASSERT_OK(block_.Publish("grid", {.readonly = true}));
  Block reader = client_.Open("grid").value();
  const Loan loan = reader.Lend().value();
  const Queue queue = client_.Queue("jobs").value();
  ASSERT_OK(queue.Put("", std::array<const Block*, 2>{&block_, &reader}));
  ASSERT_TRUE(daemon_.Restart());

  EXPECT_TRUE(Faults([&](const Client& it) { return it.Borrow(loan).value(); }));
  EXPECT_TRUE(Faults([&](const Client& it) { return it.Resolve(reader.ref()).value(); }));
  EXPECT_TRUE(Faults([&](const Client&) { return std::move(reader); }));
  EXPECT_TRUE(Faults([&](const Client&) { return reader.Reopen().value(); }));
  EXPECT_TRUE(Faults([&](const Client& it) { return it.Borrow(reader.Lend().value()).value(); }));
  EXPECT_TRUE(Faults([&](const Client& it) {
    QueueMessage message = it.Queue("jobs")->Get().value();
    return std::move(message.blocks[message.blocks[0].readonly() ? 0 : 1]);
  }));
  EXPECT_FALSE(client_.Borrow(block_.Lend().value())->readonly());
}

TEST_P(ReadOnly, LoansCanBeCancelled) {
  ASSERT_OK(block_.Publish("grid", {.readonly = true}));
  const Loan loan = client_.Open("grid")->Lend().value();
  ASSERT_OK(client_.CancelLoan(loan));
  EXPECT_EQ(client_.GetStats()->open_references, 0);
}

TEST_P(ReadOnly, AMessageThatCannotBeMappedStaysInItsQueue) {
  ASSERT_OK(block_.Publish("grid", {.readonly = true}));
  const Queue queue = client_.Queue("jobs").value();
  const Block reader = client_.Open("grid").value();
  ASSERT_OK(queue.Put("", std::array{&reader}));
  const Client other = daemon_.Connect();
  const Queue others = other.Queue("jobs").value();
  const uint64_t references = other.GetStats()->open_references;

  std::filesystem::remove(daemon_.dir() + "/region");
  EXPECT_TRUE(Fails(others.Get(), StatusCode::kFailedPrecondition, "has been deleted"));
  EXPECT_EQ(other.GetStats()->open_references, references);
  EXPECT_EQ(queue.Get(absl::ZeroDuration()).value().blocks[0].as<uint8_t>()[0], 42);
}

}  // namespace
}  // namespace headfirst::testing
