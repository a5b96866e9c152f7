// Queues, through the deaths of senders, workers and the daemon.
#include <future>

#include "headfirst/limits.h"
#include "tests/support/check.h"
#include "tests/support/raw.h"

namespace headfirst::testing {
namespace {

using absl::StatusCode;

absl::Status PutBlock(const Queue& queue, const Block& block) {
  return queue.Put("", std::array{&block});
}

class Queues : public ::testing::Test {
 protected:
  bool Waiting(uint64_t calls) {
    return Eventually([&] { return client_.GetStats()->waiting_calls == calls; });
  }

  Daemon daemon_{{"--quota", "1M", "--loan-seconds", "0"}};
  const Client client_ = daemon_.Connect();
};

TEST_F(Queues, AMessageAndItsBlocksOutliveTheSenderAndTheDaemon) {
  Process sender([&](const Line&) {
    const Queue queue = client_.Queue("jobs").value();
    const Block block = client_.Allocate(12).value();
    block.as<int>()[2] = 42;
    return queue.Put("first", std::array{&block}).ok() && queue.Put("second").ok() &&
           raise(SIGKILL);
  });
  sender.Wait();
  ASSERT_TRUE(daemon_.Restart());
  {
    const Queue queue = client_.Queue("jobs").value();
    const QueueMessage first = queue.Get(kNow).value();
    EXPECT_EQ(first.metadata, "first");
    EXPECT_THAT(first.blocks.at(0).as<int>(),
                ::testing::ElementsAre(::testing::_, ::testing::_, 42));
    EXPECT_EQ(queue.Get(kNow)->metadata, "second");
    EXPECT_TRUE(
        Fails(queue.Get(absl::Milliseconds(5)), StatusCode::kDeadlineExceeded, "stayed empty"));
  }
  EXPECT_EQ(client_.GetStats()->used_blocks, 0);
}

TEST_F(Queues, AJobThatIsNotFinishedGoesBackToTheFront) {
  const Queue queue = client_.Queue("jobs").value();
  ASSERT_OK(queue.Put("a"));
  ASSERT_OK(queue.Put("b"));
  Process worker([&](const Line& parent) -> bool {
    Job job = queue.GetJob().value();
    parent.Say(job.message().deliveries);
    SleepForever();
  });
  EXPECT_EQ(worker.line().Hear(), 1);
  ASSERT_TRUE(daemon_.Restart());
  worker.Kill();
  EXPECT_EQ(queue.GetJob()->message().deliveries, 2);
  EXPECT_OK(queue.GetJob()->Requeue());
  Job job = queue.GetJob().value();
  EXPECT_EQ(job.message().metadata + std::to_string(job.message().deliveries), "a4");
  EXPECT_OK(job.Ack());
  EXPECT_TRUE(Fails(job.Ack(), StatusCode::kFailedPrecondition));
  EXPECT_EQ(queue.Get()->metadata, "b");
  EXPECT_EQ(client_.GetStats()->queued_messages, 0);
}

TEST_F(Queues, AFullOneMakesItsSenderWaitAndADeadWaiterGetsNothing) {
  const Queue queue = client_.Queue("jobs", 1).value();
  Process waiter([&](const Line&) { return queue.Get().ok(); });
  ASSERT_TRUE(Waiting(1));
  waiter.Kill();
  ASSERT_OK(queue.Put("a"));
  EXPECT_TRUE(Fails(queue.Put("x", {}, absl::Milliseconds(5)), StatusCode::kDeadlineExceeded,
                    "stayed full"));
  ASSERT_TRUE(Waiting(0));
  auto put = std::async([&] { return queue.Put("b"); });
  ASSERT_TRUE(Waiting(1));
  ASSERT_TRUE(daemon_.Restart());
  EXPECT_EQ(queue.Get()->metadata, "a");
  EXPECT_EQ(queue.Get()->metadata, "b");
  EXPECT_OK(put.get());
  EXPECT_TRUE(Fails(client_.Queue("jobs", 2), StatusCode::kInvalidArgument, "maxsize=1, not 2"));
}

TEST_F(Queues, AGetThatTimesOutLosesNothing) {
  const Queue queue = client_.Queue("jobs").value();
  ASSERT_OK(PutBlock(queue, client_.Allocate(8).value()));
  absl::StatusOr<Queue> hasty;
  ASSERT_TRUE(Eventually([&] {
    const auto client = Client::Connect({daemon_.dir(), "", absl::Milliseconds(500)});
    return client.ok() && (hasty = client->Queue("jobs")).ok();
  }));
  daemon_.process().Pause();
  EXPECT_TRUE(Fails(hasty->Get(kNow), StatusCode::kDeadlineExceeded));
  daemon_.process().Signal(SIGCONT);
  EXPECT_EQ(queue.Get()->deliveries, 1);
}

TEST_F(Queues, QueuedBlocksCountAgainstTheQuotaAndLimitsAreNamed) {
  const Queue queue = client_.Queue("jobs").value();
  for (int i = 0; i < 3; ++i) ASSERT_OK(PutBlock(queue, client_.Allocate(300 * kKiB).value()));
  EXPECT_TRUE(Fails(client_.Allocate(300 * kKiB), StatusCode::kResourceExhausted, "in queues"));
  ASSERT_OK(queue.Get());
  EXPECT_OK(client_.Allocate(300 * kKiB));

  EXPECT_TRUE(
      Fails(queue.Put(std::string(8193, 'x')), StatusCode::kInvalidArgument, "limit of 8192"));
  const Block block = client_.Allocate(8).value();
  EXPECT_TRUE(
      Fails(queue.Put("", std::vector(65, &block)), StatusCode::kInvalidArgument, "limit of 64"));
  EXPECT_TRUE(
      Fails(queue.Put("", std::array{&block, &block}), StatusCode::kInvalidArgument, "once"));
  EXPECT_TRUE(
      Fails(RAW(daemon_, Put,
                "pid: 1 queue: 'jobs' blocks { offset: " + std::to_string(block.offset()) + " }"),
            StatusCode::kPermissionDenied));
}

TEST_F(Queues, OneThatNobodyHasOpenCanBeDiscarded) {
  ASSERT_OK(PutBlock(client_.Queue("jobs").value(), client_.Allocate(8).value()));
  ASSERT_OK(RAW(daemon_, Put, "pid: 1 queue: 'jobs'"));
  ASSERT_OK(client_.Unpublish("jobs"));
  EXPECT_EQ(client_.GetStats()->used_blocks, 0);
}

}  // namespace
}  // namespace headfirst::testing
