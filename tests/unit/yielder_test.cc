#include "core/support/yielder.h"

#include <sched.h>

#include <gtest/gtest.h>

#include "client/transport/polling.h"

namespace headfirst::testing {
namespace {

using Clock = Yielder::Clock;

template <typename Work>
void BesideAThreadThatComputes(Work work) {
  std::jthread([&] {
    cpu_set_t one_core = {};
    CPU_SET(sched_getcpu(), &one_core);
    ASSERT_EQ(sched_setaffinity(0, sizeof one_core, &one_core), 0);
    const std::jthread computing([](const std::stop_token& stop) {
      while (!stop.stop_requested()) continue;
    });
    work();
  }).join();
}

TEST(Yielder, AvoidsYieldingForAWhileBesideAThreadThatComputes) {
  BesideAThreadThatComputes([] {
    Yielder yielder;
    const Clock::time_point start = Clock::now();
    EXPECT_TRUE(yielder.IsWorthwhile(start));
    while (yielder.IsWorthwhile(start) && Clock::now() < start + std::chrono::seconds(60))
      yielder.Yield(Clock::now());
    EXPECT_FALSE(yielder.IsWorthwhile(start));
    EXPECT_TRUE(yielder.IsWorthwhile(Clock::now() + std::chrono::seconds(1)));
  });
}

TEST(Yielder, AWaitForAPeerStopsPollingBesideAThreadThatComputes) {
  BesideAThreadThatComputes([] {
    internal::Deadline deadline = internal::Deadline::After(absl::Seconds(60));
    deadline.poll = std::chrono::seconds(60);
    EXPECT_FALSE(internal::YieldUntil(internal::WaitingFor::kPeer, deadline, [] { return false; }));
    EXPECT_LT(Clock::now(), deadline.at);
  });
}

TEST(Yielder, AWaitForTheDaemonKeepsPollingBesideAThreadThatComputes) {
  BesideAThreadThatComputes([] {
    internal::Deadline deadline = internal::Deadline::After(absl::Seconds(60));
    deadline.poll = std::chrono::seconds(60);
    bool was_avoiding = false;
    EXPECT_TRUE(internal::YieldUntil(internal::WaitingFor::kDaemon, deadline, [&] {
      return std::exchange(was_avoiding, !internal::yielder.IsWorthwhile(Clock::now()));
    }));
  });
}

}  // namespace
}  // namespace headfirst::testing
