// When a message counts as taken, and what becomes of jobs that fail and of backlogs.
#include <future>

#include "core/support/directory.h"
#include "headfirst/limits.h"
#include "tests/support/check.h"
#include "tests/support/raw.h"

namespace headfirst::testing {
namespace {

using absl::StatusCode;

class Deliveries : public ::testing::Test {
 protected:
  bool Waiting(uint64_t calls) {
    return Eventually([&] { return client_.GetStats()->waiting_calls == calls; });
  }

  Daemon daemon_;
  const Client client_ = daemon_.Connect();
  const Queue queue_ = client_.Queue("jobs").value();
};

TEST_F(Deliveries, OneSentToAReceiverThatNeverSawItComesBackUncounted) {
  for (const bool job : {false, true}) {
    Process receiver([&](const Line&) { return job ? queue_.GetJob().ok() : queue_.Get().ok(); });
    ASSERT_TRUE(Waiting(1));
    receiver.Pause();
    ASSERT_OK(queue_.Put("a"));
    ASSERT_TRUE(Waiting(0));
    ASSERT_TRUE(daemon_.Restart());
    receiver.Kill();
    EXPECT_EQ(queue_.Get(kNow).value().deliveries, 1);
  }
}

TEST_F(Deliveries, OneThatWasTakenStaysTakenThoughTheDaemonWasNeverTold) {
  for (const char* text : {"plain", "job", "only received"}) ASSERT_OK(queue_.Put(text));
  Process receiver([&](const Line& parent) -> bool {
    Job plain = queue_.Receive(kNow, /*job=*/false).value();
    Job job = queue_.Receive(kNow).value();
    const Job received = queue_.Receive(kNow).value();
    parent.Say();
    parent.Hear();
    plain.MarkTaken();
    job.MarkTaken();
    return raise(SIGKILL);
  });
  receiver.line().Hear();
  daemon_.process().Kill();
  receiver.line().Say();
  receiver.Wait();
  ASSERT_TRUE(daemon_.Restart());
  for (const char* expected : {"job2", "only received1"}) {
    const QueueMessage message = queue_.Get(kNow).value();
    EXPECT_EQ(message.metadata + std::to_string(message.deliveries), expected);
  }
  EXPECT_OK(queue_.Join(kNow));
}

TEST_F(Deliveries, MoreMayBeTakenAtOnceThanTheLockFileRemembers) {
  constexpr size_t kCount = 3 * kTakenTickets;
  for (size_t i = 0; i < kCount; ++i) ASSERT_OK(queue_.Put(""));
  Process receiver([&](const Line&) {
    std::vector<Job> received(kCount);
    for (Job& one : received) one = queue_.Receive(kNow, /*job=*/false).value();
    for (Job& one : received) one.MarkTaken();
    return raise(SIGKILL);
  });
  EXPECT_EQ(receiver.Wait(), 128 + SIGKILL);
  EXPECT_OK(queue_.Join(kNow));
}

TEST_F(Deliveries, OneThatIsPutBackKeepsItsPlaceAndItsReceiversHandles) {
  {
    const Block block = client_.Allocate(8).value();
    ASSERT_OK(queue_.Put("a", std::array{&block}));
  }
  ASSERT_OK(queue_.Put("b"));
  Job received = queue_.Receive(kNow).value();
  received.PutBack();
  EXPECT_EQ(queue_.Receive(kNow)->message().metadata, "a");
  EXPECT_EQ(queue_.Get(kNow)->deliveries, 1);
  EXPECT_OK(client_.Resolve(received.message().blocks.at(0).ref()));
}

TEST_F(Deliveries, ATimeoutBoundsACallToADaemonThatIsStoppedOrDown) {
  // The client's own timeout is far longer than the test may take.
  const Queue patient = daemon_.Connect({.timeout = absl::Hours(1)}).Queue("jobs").value();
  daemon_.process().Pause();
  EXPECT_TRUE(Fails(patient.Join(kNow), StatusCode::kDeadlineExceeded));
  EXPECT_TRUE(Fails(patient.Put("a", {}, kNow), StatusCode::kUnavailable, "outcome is unknown"));
  daemon_.process().Kill();
  EXPECT_TRUE(Fails(patient.Get(kNow), StatusCode::kDeadlineExceeded));
  EXPECT_TRUE(Fails(patient.Put("b", {}, kNow), StatusCode::kDeadlineExceeded));
  ASSERT_TRUE(daemon_.Restart());
  EXPECT_EQ(patient.GetCounts()->messages, 0);
}

TEST_F(Deliveries, OneWhoPollsHearsThatTheDaemonHasEnded) {
  const Queue queue = daemon_.Connect({.timeout = absl::Seconds(2)}).Queue("jobs").value();
  daemon_.process().Kill();
  EXPECT_TRUE(Eventually([&] { return absl::IsUnavailable(queue.Get(kNow).status()); }));
}

TEST_F(Deliveries, AHandlerMayCallTheLibraryInTheMiddleOfACall) {
  for (const bool lane : {true, false}) {
    std::function<void()> handler;
    const auto interrupted = [&] {
      if (handler) std::exchange(handler, nullptr)();
      return false;
    };
    const Queue queue =
        daemon_.Connect({.interrupted = interrupted, .lane = lane}).Queue("jobs").value();
    handler = [&] {
      daemon_.process().Signal(SIGCONT);
      EXPECT_OK(queue.Put("inner"));
    };
    daemon_.process().Pause();
    EXPECT_OK(queue.Put("outer"));
    EXPECT_THAT((std::array{queue.Get(kNow)->metadata, queue.Get(kNow)->metadata}),
                ::testing::UnorderedElementsAre("inner", "outer"));
    EXPECT_OK(queue.Join(kNow));
  }
}

TEST_F(Deliveries, AJobMovesToTheFailedQueueHoweverItsLastDeliveryEnds) {
  {
    const Queue queue = client_.Queue("risky", {.max_deliveries = 2}).value();
    const Block block = client_.Allocate(8).value();
    ASSERT_OK(queue.Put("poison", std::array{&block}));
    ASSERT_OK(queue.Put("wrong"));
    for (int i = 0; i < 2; ++i) {
      Process([&](const Line&) {
        const Job job = queue.GetJob().value();
        return raise(SIGKILL);
      }).Wait();
      ASSERT_TRUE(daemon_.Restart());
    }
    EXPECT_OK(queue.Receive(kNow));  // This is not counted.
    EXPECT_OK(queue.GetJob(kNow)->Requeue());
    EXPECT_EQ(queue.GetJob(kNow)->message().deliveries, 2);
    EXPECT_OK(queue.Join(kNow));
    EXPECT_EQ(queue.Failed()->GetCounts()->messages, 2);
    EXPECT_TRUE(Fails(client_.Queue("risky", {.max_deliveries = 3}), StatusCode::kInvalidArgument,
                      "max_deliveries=2, not 3"));
  }
  ASSERT_TRUE(daemon_.Restart());
  const Queue failed = client_.Queue("risky.failed").value();
  EXPECT_EQ(failed.Get(kNow)->blocks.size(), 1);
  EXPECT_EQ(failed.Get(kNow)->metadata, "wrong");
}

TEST_F(Deliveries, AnEmptyFailedQueueGoesWithItsSource) {
  std::optional<Queue> queue = client_.Queue("risky", {.max_deliveries = 1}).value();
  EXPECT_OK(client_.Unpublish("risky.failed"));
  EXPECT_EQ(client_.GetStats()->queues, 3);
  queue.reset();
  EXPECT_EQ(client_.GetStats()->queues, 1);

  const Lock lock = client_.Lock("taken.failed").value();
  EXPECT_TRUE(
      Fails(client_.Queue("taken", {.max_deliveries = 1}), StatusCode::kAlreadyExists, "a lock"));
  EXPECT_TRUE(Fails(client_.Queue(std::string(kMaxNameBytes, 'q'), {.max_deliveries = 1}),
                    StatusCode::kInvalidArgument, "max_deliveries"));
  EXPECT_EQ(client_.GetStats()->queues, 1);
}

TEST_F(Deliveries, JoinWaitsForMessagesAndForJobs) {
  ASSERT_OK(queue_.Put("a"));
  auto joined = std::async([&] { return queue_.Join(); });
  ASSERT_TRUE(Waiting(1));
  Job job = queue_.GetJob().value();
  EXPECT_TRUE(
      Fails(queue_.Join(absl::Milliseconds(5)), StatusCode::kDeadlineExceeded, "unfinished"));
  ASSERT_TRUE(daemon_.Restart());
  ASSERT_TRUE(Waiting(1));
  EXPECT_OK(job.Ack());
  EXPECT_OK(joined.get());
}

TEST_F(Deliveries, ABacklogLeavesRoomForResultsAndItsProducerCanWait) {
  constexpr uint64_t kSize = 500 * kKiB;
  const Queue results = client_.Queue("results").value();
  absl::StatusOr<Block> block;
  while ((block = queue_.Allocate(kSize)).ok()) ASSERT_OK(queue_.Put("", std::array{&*block}));
  EXPECT_TRUE(Fails(block, StatusCode::kResourceExhausted, "left to other queues"));
  EXPECT_TRUE(Fails(queue_.Allocate(kSize, absl::Milliseconds(5)), StatusCode::kDeadlineExceeded));
  ASSERT_TRUE(Waiting(0));
  auto waited = std::async([&] { return queue_.Allocate(kSize, kLong).status(); });
  ASSERT_TRUE(Waiting(1));
  EXPECT_OK(results.Allocate(kSize, kLong));
  EXPECT_OK(queue_.Get());
  EXPECT_OK(waited.get());
}

TEST_F(Deliveries, AVacancyGoesToTheNextProducerIfTheFirstDoesNotCome) {
  const Queue queue = client_.Queue("small", 1).value();
  ASSERT_OK(queue.Put("first"));
  Process stalled([&](const Line&) { return queue.Put("stalled").ok(); });
  ASSERT_TRUE(Waiting(1));
  stalled.Pause();
  Process next([&](const Line&) { return queue.Put("next").ok(); });
  ASSERT_TRUE(Waiting(2));
  EXPECT_EQ(queue.Get()->metadata, "first");
  EXPECT_EQ(queue.Get(kLong)->metadata, "next");
}

}  // namespace
}  // namespace headfirst::testing
