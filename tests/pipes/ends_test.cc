// Who gets an end of a pipe, and when it has gone.
#include <future>

#include "tests/pipes/pipes.h"

namespace headfirst::testing {
namespace {

TEST_F(Pipes, TheFirstTwoOwnersGetTheNamedEnds) {
  const Pipe first = client_.Pipe("edge").value();
  const Pipe second = daemon_.Connect().Pipe("edge").value();
  EXPECT_TRUE(Fails(daemon_.Connect().Pipe("edge"), StatusCode::kFailedPrecondition, "queue"));
  ASSERT_OK(first.Send("there"));
  ASSERT_OK(second.Send("back"));
  EXPECT_EQ(Next(second), "there");
  EXPECT_EQ(Next(first), "back");
  EXPECT_TRUE(Fails(client_.Pipe("vast", kMaxPipeBytes + 1), StatusCode::kInvalidArgument));
  EXPECT_FALSE(client_.Lock("edge").ok());
}

TEST_F(Pipes, WhatWasSentWaitsForTheSecondOwnerThroughARestart) {
  Process first([&](const Line& parent) {
    const Pipe end = client_.Pipe("edge").value();
    parent.Say(end.Send("one").ok() && end.Send("two").ok());
    return parent.Hear() == 0;
  });
  ASSERT_TRUE(first.line().Hear());
  first.Kill();
  ASSERT_TRUE(Eventually([&] { return client_.GetStats()->owners == 1; }));
  ASSERT_TRUE(daemon_.Restart());
  {
    const Pipe second = client_.Pipe("edge").value();
    EXPECT_EQ(Next(second), "one");
    EXPECT_EQ(Next(second), "two");
    EXPECT_EQ(DeadPid(second.Receive(kLong)), first.pid());
  }
  EXPECT_TRUE(Fails(client_.Unpublish("edge"), StatusCode::kNotFound));
}

TEST_F(Pipes, UnpublishDiscardsWhatWaitsButNoPipeInUse) {
  {
    const Pipe end = client_.Pipe("edge").value();
    ASSERT_OK(end.Send("stale"));
    EXPECT_FALSE(client_.Unpublish("edge").ok());
  }
  ASSERT_OK(client_.Unpublish("edge"));
  EXPECT_FALSE(client_.Pipe("edge")->Poll().value());
}

TEST_F(Pipes, TheEndComesAfterWhatWasSent) {
  const auto [ours, theirs] = Pair();
  ASSERT_OK(theirs.Send("last"));
  theirs.Close();
  EXPECT_TRUE(Fails(ours.Send("late"), StatusCode::kAborted, "has been closed"));
  EXPECT_EQ(Next(ours), "last");
  EXPECT_TRUE(ours.Poll().value());
  EXPECT_TRUE(Ends(ours));
  EXPECT_EQ(DeadPid(ours.Receive()), 0);
  EXPECT_TRUE(Fails(theirs.Receive(), StatusCode::kInvalidArgument, "closed"));
  EXPECT_TRUE(Fails(Pipe().Send(""), StatusCode::kFailedPrecondition, "empty"));
}

TEST_F(Pipes, ClosingAnEndThatNobodyElseHasEndsThePipe) {
  const auto [ours, theirs] = Pair();
  theirs.Close();
  EXPECT_TRUE(Ends(ours));
}

TEST_F(Pipes, TheParentMayCloseTheChildsEndAtOnce) {
  Pipe ours, theirs;
  std::tie(ours, theirs) = Pair();
  Process child([&](const Line& parent) {
    parent.Hear();
    return theirs.Send(Next(theirs) + " back").ok() && parent.Hear() == 0;
  });
  theirs.Close();
  ASSERT_OK(client_.GetStats());  // The daemon has now heard of it.
  EXPECT_FALSE(ours.Poll().value());
  ASSERT_OK(ours.Send("there and"));
  child.line().Say();
  EXPECT_EQ(Next(ours), "there and back");
  child.Kill();
  EXPECT_EQ(DeadPid(ours.Receive(kLong)), child.pid());
  EXPECT_EQ(DeadPid(ours.Send("late")), child.pid());
}

TEST_F(Pipes, AChildThatGoesBeforeUsingItsEndHangsNobody) {
  for (const bool killed : {false, true}) {
    const auto [ours, theirs] = Pair();
    Process child([](const Line& parent) { return parent.Hear() == 0; });
    theirs.Close();
    EXPECT_FALSE(ours.Poll(kBrief).value());
    killed ? child.Signal(SIGKILL) : child.line().Say();
    EXPECT_TRUE(Fails(ours.Receive(kLong), StatusCode::kOutOfRange));
  }
}

TEST_F(Pipes, TheDeathOfAChildThatWasPassedAnEndCountsBeforeItIsUsed) {
  const auto [ours, theirs] = Pair();
  theirs.end()->PassToNextChild(true);
  Process child([](const Line&) -> bool { SleepForever(); });
  child.Kill();
  EXPECT_TRUE(PeerDied(ours.Receive(kLong).status()));  // It has not told the daemon its pid.
}

TEST_F(Pipes, AChildHearsThatItsParentHasClosedAnEndThatItNeverUsed) {
  Pipe ours, theirs;
  std::tie(ours, theirs) = Pair();
  Process child([&](const Line&) -> bool { return Ends(theirs); });
  theirs.Close();
  ours.Close();
  EXPECT_EQ(child.Wait(), 0);
}

TEST_F(Pipes, AChildHearsOfItsParentsDeath) {
  for (const bool used : {false, true}) {
    Process parent([&](const Line& test) -> bool {
      Pipe ours, theirs;
      std::tie(ours, theirs) = Pair();
      if (used && !ours.Send("last").ok()) return false;
      if (fork() != 0) SleepForever();
      test.Say();
      test.Say(used && Next(theirs) != "last" ? 0 : DeadPid(theirs.Receive(kLong)));
      _exit(0);
    });
    parent.line().Hear();
    parent.Kill();
    EXPECT_EQ(parent.line().Hear(), parent.pid());
  }
}

TEST_F(Pipes, ASecondUserOfAnEndIsPointedToQueues) {
  Pipe ours, theirs;
  std::tie(ours, theirs) = Pair();
  ASSERT_OK(ours.Send("first"));
  Process child([&](const Line& parent) {
    parent.Say(Fails(ours.Send("second"), StatusCode::kFailedPrecondition, "queue") &&
               Next(theirs) == "first");
    return parent.Hear() == 0 && theirs.Send("still mine").ok();
  });
  ASSERT_TRUE(child.line().Hear());
  EXPECT_TRUE(Fails(theirs.Receive(kLong), StatusCode::kFailedPrecondition, "queue"));
  theirs.Close();
  child.line().Say();
  EXPECT_EQ(Next(ours), "still mine");
}

TEST_F(Pipes, CloseEndsTheWaitsOfOtherThreads) {
  Pipe ours, theirs;
  std::tie(ours, theirs) = Pair();
  auto sending = std::async([&] { return ours.Send(Numbered(0, 4 * kMinPipeBytes), kLong); });
  auto receiving = std::async([&] { return ours.Receive(kLong); });
  const pipe::State state = StateOf(ours);
  const pipe::End& end = state.end(0);
  ASSERT_TRUE(Eventually([&] { return end.wants_room.is_set() && end.wants_message.is_set(); }));
  ours.Close();
  EXPECT_TRUE(Fails(sending.get(), StatusCode::kInvalidArgument, "closed"));
  EXPECT_TRUE(Fails(receiving.get(), StatusCode::kInvalidArgument, "closed"));
  EXPECT_TRUE(Ends(theirs));
}

TEST_F(Pipes, ACloseThatRacesTheFirstUseIsNotLost) {
  for (int round = 0; round < 300; ++round) {
    Pipe ours, theirs;
    std::tie(ours, theirs) = Pair();
    std::atomic<bool> started = false;
    auto receiving = std::async([&] { return started = true, ours.Receive(kLong); });
    while (!started) std::this_thread::yield();
    ours.Close();
    ASSERT_TRUE(Fails(receiving.get(), StatusCode::kInvalidArgument, "closed"));
    ASSERT_TRUE(Ends(theirs));
  }
}

TEST_F(Pipes, TheyWorkWithTheDaemonDownAndTheNextOneTellsOfADeath) {
  const Pipe ours = client_.Pipe("edge", kMinPipeBytes).value();
  Process echo([&](const Line& parent) {
    const Pipe theirs = client_.Pipe("edge").value();
    for (parent.Say(); theirs.Send(Next(theirs)).ok();) continue;
    return false;
  });
  echo.line().Hear();
  daemon_.process().Kill();
  for (size_t length = 0; length < 1000; length += 7) {
    ASSERT_OK(ours.Send(Numbered(length, length), kLong));
    ASSERT_EQ(Next(ours), Numbered(length, length));
  }
  echo.Kill();
  ASSERT_TRUE(daemon_.Restart());
  EXPECT_EQ(DeadPid(ours.Receive(kLong)), echo.pid());
}

TEST_F(Pipes, AWaitEndsOnceTheDaemonHasBeenGoneForTheClientsTimeout) {
  const auto [ours, theirs] = daemon_.Connect({.timeout = absl::Seconds(1)}).PipePair().value();
  daemon_.process().Kill();
  EXPECT_TRUE(Fails(ours.Receive(), StatusCode::kUnavailable));
}

}  // namespace
}  // namespace headfirst::testing
