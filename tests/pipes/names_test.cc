// Opening a pipe by its name.
#include "tests/pipes/pipes.h"

namespace headfirst::testing {
namespace {

TEST(PipeNames, WhatTheBytesHeldBeforeIsNoMessage) {
  const Daemon daemon({"--size", "64KiB"});
  const Client ann = daemon.Connect();
  {
    const Block noise = ann.Allocate(ann.GetStats()->largest_allocatable_bytes).value();
    std::ranges::fill(noise.as<char>(), 'x');
  }
  const Pipe ours = ann.Pipe("edge", 256).value();
  const Pipe theirs = daemon.Connect().Pipe("edge").value();
  for (size_t length = 0; length < 100; ++length) {
    EXPECT_FALSE(ours.Poll().value() || theirs.Poll().value());
    ASSERT_OK(ours.Send(std::string(length, 'm')));
    EXPECT_EQ(theirs.Receive().value(), std::string(length, 'm'));
  }
}

TEST(PipeNames, OnceAnEndIsClosedTheNameOpensANewPipe) {
  const Daemon daemon;
  const Client ann = daemon.Connect();
  const Client bob = daemon.Connect();
  std::vector<Pipe> closed;  // These keep their references.
  for (const char* message : {"first", "second", "third"}) {
    const Pipe ours = ann.Pipe("edge").value();
    const Pipe theirs = bob.Pipe("edge").value();
    ASSERT_OK(ours.Send(message));
    ASSERT_OK(ours.Send("unread"));
    EXPECT_EQ(theirs.Receive().value(), message);
    EXPECT_TRUE(absl::IsFailedPrecondition(ann.Pipe("edge").status()));
    ours.Close();
    closed.insert(closed.end(), {ours, theirs});
  }
  closed.clear();
  EXPECT_TRUE(Eventually([&] { return ann.GetStats()->used_blocks == 0; }));
}

TEST(PipeNames, OneOwnerMayTakeBothEnds) {
  const Daemon daemon;
  const Client client = daemon.Connect();
  Pipe left = client.Pipe("edge").value();
  const Pipe right = client.Pipe("edge").value();
  ASSERT_OK(left.Send("east"));
  ASSERT_OK(right.Send("west"));
  EXPECT_EQ(left.Receive().value(), "west");
  EXPECT_TRUE(absl::IsFailedPrecondition(client.Pipe("edge").status()));
  left = Pipe();
  EXPECT_EQ(right.Receive().value(), "east");
  EXPECT_TRUE(absl::IsOutOfRange(right.Receive().status()));
}

TEST(PipeNames, ASecondEndWhoseAnswerWasLostCanBeTakenAgain) {
  Daemon daemon;
  const Client client = daemon.Connect({.timeout = absl::Seconds(2)});
  const Pipe left = client.Pipe("edge").value();
  daemon.process().Pause();
  EXPECT_TRUE(absl::IsDeadlineExceeded(client.Pipe("edge").status()));
  daemon.process().Signal(SIGCONT);
  const Pipe right = client.Pipe("edge").value();
  ASSERT_OK(left.Send("east"));
  EXPECT_EQ(right.Receive().value(), "east");
}

}  // namespace
}  // namespace headfirst::testing
