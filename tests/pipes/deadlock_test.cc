// Programs that send more than the rings hold before they receive.
#include <future>
#include <random>

#include "tests/pipes/pipes.h"

namespace headfirst::testing {
namespace {

constexpr size_t kLarge = 40 * kMinPipeBytes;

class Deadlocks : public Pipes {
 protected:
  // Runs `rank` in so many processes, each with a client of its own.
  void RunRanks(int ranks, const std::function<bool(const Client&, int)>& rank) {
    std::vector<Process> processes;
    processes.reserve(ranks);
    for (int i = 0; i < ranks; ++i)
      processes.emplace_back([&](const Line&) { return rank(daemon_.Connect(), i); });
    for (Process& process : processes) EXPECT_EQ(process.Wait(), 0);
  }

  static Pipe Edge(const Client& client, int number) {
    return client.Pipe("edge " + std::to_string(number), kMinPipeBytes).value();
  }
};

TEST_F(Deadlocks, TwoEndsSendOneLargeMessageOrManySmallOnes) {
  RunRanks(2, [](const Client& client, int rank) {
    const Pipe edge = Edge(client, 0);
    for (const auto& [count, size] : {std::pair<int, size_t>(1, kLarge), {2000, 24}, {5, kLarge}}) {
      for (int i = 0; i < count; ++i) {
        if (!edge.Send(Numbered(2 * i + rank, size), kLong).ok()) return false;
      }
      for (int i = 0; i < count; ++i) {
        if (Next(edge) != Numbered(2 * i + 1 - rank, size)) return false;
      }
    }
    return true;
  });
}

// With halos of different sizes, some ranks on a cycle are receiving already.
TEST_F(Deadlocks, APeriodicRingOfAnyLengthExchangesUnevenHalos) {
  for (const int ranks : {1, 2, 3, 4, 6}) {
    SCOPED_TRACE(ranks);
    RunRanks(ranks, [&](const Client& client, int rank) {
      const std::array peers = {(rank + 1) % ranks, (rank + ranks - 1) % ranks};
      const std::array ends = {Edge(client, 10 * ranks + rank),
                               Edge(client, 10 * ranks + peers[1])};
      const auto halo = [](int step, int sender, int side) {
        const int number = 100 * step + 2 * sender + side;
        return Numbered(number, 16 + std::mt19937(number)() % kLarge / (number % 3 ? 1 : 100));
      };
      for (int step = 0; step < 20; ++step) {
        for (const int side : {0, 1}) {
          if (!ends[side].Send(halo(step, rank, side), kLong).ok()) return false;
        }
        for (const int side : {step % 2, 1 - step % 2}) {
          if (Next(ends[side]) != halo(step, peers[side], 1 - side)) return false;
        }
      }
      return true;
    });
  }
}

TEST_F(Deadlocks, AReceiverTakesItsMessagesInAnotherOrderThanTheyWereSent) {
  RunRanks(2, [](const Client& client, int rank) {
    const Pipe data = Edge(client, 0);
    const Pipe control = Edge(client, 1);
    if (rank == 0) return data.Send(Numbered(1, kLarge), kLong).ok() && control.Send("sent").ok();
    return Next(control) == "sent" && Next(data) == Numbered(1, kLarge);
  });
}

TEST_F(Deadlocks, ABarrierMayStandBetweenSendingAndReceiving) {
  RunRanks(2, [](const Client& client, int rank) {
    const Pipe edge = Edge(client, 0);
    const Barrier barrier = client.Barrier("step", 2).value();
    return edge.Send(Numbered(rank, rank == 0 ? kLarge : 16), kLong).ok() &&
           barrier.Wait(kLong).ok() && Next(edge) == Numbered(1 - rank, rank == 0 ? 16 : kLarge);
  });
}

TEST_F(Deadlocks, RanksMayCloseAPipeAndNameItAgainAtTheirOwnPace) {
  RunRanks(2, [](const Client& client, int rank) {
    for (int step = 0; step < 200; ++step) {
      const Pipe edge = Edge(client, 0);
      if (!edge.Send(Numbered(2 * step + rank, 16), kLong).ok() ||
          Next(edge) != Numbered(2 * step + 1 - rank, 16))
        return false;
    }
    return true;
  });
}

TEST_F(Deadlocks, TheSenderMayHoldALockThatTheReceiverTakesFirst) {
  RunRanks(2, [](const Client& client, int rank) {
    const Pipe edge = Edge(client, 0);
    const Lock lock = client.Lock("turn").value();
    if (rank == 1) {
      return Next(edge) == Numbered(0, 16) && lock.Acquire(kLong).ok() &&
             Next(edge) == Numbered(1, kLarge);
    }
    return lock.Acquire().ok() && edge.Send(Numbered(0, 16), kLong).ok() &&
           edge.Send(Numbered(1, kLarge), kLong).ok() && lock.Release().ok();
  });
}

TEST_F(Deadlocks, EachStepMayRunInAnotherThread) {
  RunRanks(2, [](const Client& client, int rank) {
    const Pipe edge = Edge(client, 0);
    const auto step = [&] {
      return edge.Send(Numbered(rank, kLarge), kLong).ok() &&
             Next(edge) == Numbered(1 - rank, kLarge);
    };
    return step() && std::async(std::launch::async, step).get();
  });
}

TEST_F(Deadlocks, TwoThreadsSendOnTheEndsOfOnePair) {
  const auto [ours, theirs] = Pair();
  const auto exchange = [](const Pipe& end, int number) {
    return end.Send(Numbered(number, kLarge), kLong).ok() &&
           Next(end) == Numbered(1 - number, kLarge);
  };
  auto other = std::async(std::launch::async, exchange, theirs, 1);
  EXPECT_TRUE(exchange(ours, 0));
  EXPECT_TRUE(other.get());
}

TEST_F(Deadlocks, ASlowReceiverStillHoldsUpTheStagesBeforeIt) {
  const Pipe last = Edge(client_, 2);
  std::vector<Process> stages;
  stages.reserve(2);
  for (int stage = 0; stage < 2; ++stage) {
    stages.emplace_back([&](const Line&) {
      const Client client = daemon_.Connect();
      const Pipe in = Edge(client, stage);
      const Pipe out = Edge(client, stage + 1);
      while (out.Send(Next(in), kLong).ok()) continue;
      return false;
    });
  }
  const Client source = daemon_.Connect();
  const Pipe first = Edge(source, 0);
  const std::string message(kMinPipeBytes / 4, 'x');
  int sent = 0;
  while (sent < 100 && first.Send(message, absl::Milliseconds(600)).ok()) ++sent;
  EXPECT_LE(sent, 3 * 4 + 2);  // Each ring holds fewer than four, and each stage one.
  for (int i = 0; i < sent; ++i) ASSERT_EQ(Next(last), message);
}

TEST_F(Deadlocks, WhatWasSpilledIsReceivedAfterTheSendersDeath) {
  const Pipe edge = Edge(client_, 0);
  Process peer([&](const Line& parent) {
    const Client client = daemon_.Connect();
    const Pipe theirs = Edge(client, 0);
    for (int i = 0; i < 3; ++i) {
      if (!theirs.Send(Numbered(i, kLarge), kLong).ok()) return false;
    }
    parent.Say();
    raise(SIGKILL);
    return false;
  });
  // The peer reads nothing, but spills some of this.
  while (edge.Send(Numbered(9, kLarge), kLong).ok()) continue;
  peer.line().Hear();
  for (int i = 0; i < 3; ++i) EXPECT_EQ(Next(edge), Numbered(i, kLarge));
  EXPECT_EQ(DeadPid(edge.Receive(kLong)), peer.pid());
}

}  // namespace
}  // namespace headfirst::testing
