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

}  // namespace
}  // namespace headfirst::testing
