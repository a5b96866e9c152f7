// What goes through a pipe, and what noise in its block does.
#include <deque>
#include <future>
#include <random>

#include "tests/pipes/pipes.h"

namespace headfirst::testing {
namespace {

using ::testing::ElementsAre;
using ::testing::IsEmpty;

// Each thread reads bytes that the other wrote, in a ring that is reused all the time. So
// ThreadSanitizer reports any ordering that is missing.
TEST_F(Pipes, TwoThreadsPassMessagesOfRandomLengthsRoundTheRing) {
  std::mt19937_64 random(Seed());
  std::vector<std::string> messages;
  for (uint64_t i = 0; i < 10'000; ++i)
    messages.push_back(Numbered(i, random() % (i % 8 == 0 ? 3 * kMinPipeBytes : 140)));
  Pipe ours, theirs;
  std::tie(ours, theirs) = Pair();
  auto sender = std::async([&] {
    for (const std::string& message : messages) ASSERT_OK(theirs.Send(message, kLong));
    theirs.Close();
  });
  for (const std::string& message : messages) ASSERT_EQ(Next(ours), message);
  EXPECT_TRUE(Ends(ours));
}

TEST_F(Pipes, ACallThatTimesOutHasNoEffect) {
  const auto [ours, theirs] = Pair();
  EXPECT_TRUE(Fails(theirs.Receive(kBrief), StatusCode::kDeadlineExceeded, "empty"));
  EXPECT_TRUE(Fails(ours.Send(Numbered(0, 1000), kBrief), StatusCode::kDeadlineExceeded, "full"));
  std::mt19937_64 random(Seed());
  std::deque<std::string> model;
  for (uint64_t i = 0; i < 20'000; ++i) {
    if (random() % 2 == 0) {
      const std::string message = Numbered(i, random() % 300);
      const absl::Status status = ours.Send(message, absl::ZeroDuration());
      ASSERT_TRUE(status.ok() || absl::IsDeadlineExceeded(status)) << status;
      if (status.ok()) model.push_back(message);
    } else if (model.empty()) {
      ASSERT_TRUE(Fails(theirs.Receive(absl::ZeroDuration()), StatusCode::kDeadlineExceeded));
      ASSERT_OK(ours.Send(model.emplace_back(Numbered(i, 100)), absl::ZeroDuration()));
    } else {
      ASSERT_EQ(Next(theirs), model.front());
      model.pop_front();
    }
  }
}

TEST_F(Pipes, AMessageThatDoesNotFitTheBufferStays) {
  const auto [ours, theirs] = Pair();
  std::array<std::byte, 5> buffer = {};
  ASSERT_OK(ours.Send("hello"));
  EXPECT_EQ(theirs.Peek().value(), 5);
  EXPECT_TRUE(Fails(theirs.ReceiveInto({buffer.data(), 4}), StatusCode::kInvalidArgument, "stays"));
  EXPECT_EQ(theirs.ReceiveInto(buffer).value(), 5);
  EXPECT_EQ(std::memcmp(buffer.data(), "hello", 5), 0);
  EXPECT_FALSE(theirs.Poll().value());
}

TEST_F(Pipes, WaitGivesTheEndsWithAMessageOrWithoutAPeer) {
  for (const size_t count : {3, 130}) {  // The kernel waits on at most 128 at once.
    std::vector<Pipe> ours(count);
    std::vector<Pipe> theirs(count);
    for (size_t i = 0; i < count; ++i) std::tie(ours[i], theirs[i]) = Pair();
    EXPECT_THAT(Pipe::Wait(ours, absl::ZeroDuration()).value(), IsEmpty());
    auto waiting = std::async([&] { return Pipe::Wait(ours, kLong).value(); });
    ASSERT_TRUE(Eventually([&] { return StateOf(ours[2]).end(0).wants_message.is_set(); }));
    ASSERT_OK(theirs[2].Send("here"));
    EXPECT_THAT(waiting.get(), ElementsAre(2));
    theirs[0].Close();
    EXPECT_THAT(Pipe::Wait(ours, kLong).value(), ElementsAre(0, 2));
    EXPECT_THAT(Pipe::Wait({&ours[1], 1}, kBrief).value(), IsEmpty());
  }
  EXPECT_TRUE(Fails(Pipe::Wait({}), StatusCode::kInvalidArgument));
}

void Scramble(std::span<std::byte> bytes, std::mt19937_64& random) {
  for (std::byte& byte : bytes) byte = static_cast<std::byte>(random());
}

TEST_F(Pipes, NoiseGivesBothUsersAnError) {
  std::mt19937_64 random(Seed());
  for (int round = 0; round < 300; ++round) {
    SCOPED_TRACE(round);
    const auto [ours, theirs] = Pair();
    for (uint64_t i = random() % 20; i < 20; ++i) {
      ASSERT_OK(ours.Send(Numbered(i, 50)));
      ASSERT_EQ(Next(theirs), Numbered(i, 50));
    }
    const pipe::State state = StateOf(ours);
    if (round % 3 == 0) Scramble(state.ring(0), random);
    if (round % 3 == 1) Scramble(std::as_writable_bytes(std::span(&state.header(), 1)), random);
    if (round % 3 == 2) {
      ASSERT_OK(ours.Send("wiped out"));
      std::ranges::fill(state.ring(0), std::byte{0});
    }
    ASSERT_TRUE(Fails(theirs.Receive(kLong), StatusCode::kDataLoss, "overwritten"));
    ASSERT_TRUE(Fails(ours.Send("more", kLong), StatusCode::kDataLoss));
    ASSERT_TRUE(Fails(ours.Receive(kLong), StatusCode::kDataLoss));
    ASSERT_TRUE(Fails(theirs.Send("more", kLong), StatusCode::kDataLoss));
  }
  EXPECT_TRUE(client_.Verify().value().ok);
}

TEST_F(Pipes, NoiseInAnyOneWordOfTheHeaderLetsEveryCallEnd) {
  std::mt19937_64 random(Seed());
  for (size_t offset = 0; offset < sizeof(pipe::Header); offset += 8) {
    SCOPED_TRACE(offset);
    const auto [ours, theirs] = Pair();
    ASSERT_OK(ours.Send("before"));
    ASSERT_EQ(Next(theirs), "before");
    Scramble({ours.end()->block().data() + offset, 8}, random);
    for (const Pipe& end : {ours, theirs}) ASSERT_FALSE(end.Receive(kBrief).ok());
    ASSERT_FALSE(ours.Send(Numbered(0, 4 * kMinPipeBytes), kBrief).ok());
  }
  EXPECT_TRUE(client_.Verify().value().ok);
}

}  // namespace
}  // namespace headfirst::testing
