// Uses every public C++ name, argument and default that release f663c2c added to those in api.cc.
// Never edit it to suit a change: if it fails, so do users' programs. It needs a fresh daemon with
// default flags in $HEADFIRST_DIR.
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <cstdio>
#include <cstdlib>

#include <headfirst/client.h>
#include <headfirst/limits.h>
#include <headfirst/options.h>
#include <headfirst/queue.h>
#include <headfirst/sync.h>

namespace hf = headfirst;

namespace {

void Expect(bool holds, int line, const char* text) {
  if (holds) return;
  std::fprintf(stderr, "api2.cc:%d: this no longer holds: %s\n", line, text);
  std::_Exit(1);
}
#define EXPECT(...) Expect(static_cast<bool>(__VA_ARGS__), __LINE__, #__VA_ARGS__)

constexpr absl::Duration kBriefly = absl::Milliseconds(5);
constexpr absl::Duration kLong = absl::Seconds(60);

// A limit may be relaxed.
static_assert(hf::kMaxParties >= 4096 && hf::kMaxMessages >= 1'048'576);
static_assert(hf::kMaxMessageMetadataBytes >= 8192 && hf::kMaxMessageBlocks >= 64);
static_assert(hf::kMaxQueuedMetadataBytes >= 256 * hf::kMiB);
static_assert(hf::kMaxLanes >= 16'384 && hf::kMaxLanesPerOwner >= 16);

static_assert(std::semiregular<hf::Barrier> && std::semiregular<hf::Lock>);
static_assert(std::semiregular<hf::Queue> && std::is_trivially_copyable_v<hf::BlockRef>);
static_assert(std::is_default_constructible_v<hf::Job>);
static_assert(std::is_nothrow_move_constructible_v<hf::Job>);
static_assert(std::is_nothrow_move_assignable_v<hf::Job>);

// Programs also fill these by position, so a new field goes at the end.
void Fields() {
  EXPECT(!hf::ClientOptions().inherit && hf::ClientOptions().lane);
  EXPECT(!hf::OpenOptions().readonly && !hf::PublishOptions().readonly);
  const hf::ClientOptions client{"d", "l", kLong, kLong, kLong, nullptr, true, false};
  EXPECT(client.inherit && !client.lane);
  EXPECT(hf::OpenOptions{kLong, false, true}.readonly);
  EXPECT(hf::PublishOptions{false, "m", true}.readonly);
  const hf::BlockRef ref{1, 2, 3, 4, true};
  EXPECT(ref.offset == 1 && ref.id == 2 && ref.length == 3 && ref.region_id == 4 && ref.readonly);
  const hf::QueueMessage message{1, "m", {}, 2};
  EXPECT(message.id == 1 && message.metadata == "m" && message.deliveries == 2);
}

void References(const hf::Client& client, const hf::Client& other) {
  hf::Block block = client.Allocate(8).value();
  const hf::BlockRef ref = block.ref();
  EXPECT(ref.region_id == client.region_id() && other.Resolve(ref).value().id() == block.id());
  const hf::Loan loan = block.Lend().value();
  EXPECT(client.CancelLoan(loan).ok() && absl::IsNotFound(client.Borrow(loan).status()));

  EXPECT(block.Publish("plain").ok() && !other.Open("plain").value().readonly());
  EXPECT(other.Open("plain", {.readonly = true}).value().ref().readonly);
  hf::Block fixed = client.Allocate(8).value();
  EXPECT(fixed.Publish("fixed", {.readonly = true}).ok() && !fixed.readonly());
  EXPECT(other.Open("fixed").value().readonly());

  const hf::BlockRef gone = client.Allocate(8).value().ref();
  EXPECT(absl::IsNotFound(client.Resolve(gone).status()));
}

void Queues(const hf::Client& client, const hf::Client& other) {
  const hf::Queue queue = client.Queue("queue", 2).value();
  const hf::Queue same = other.Queue("queue").value();
  EXPECT(absl::IsInvalidArgument(other.Queue("queue", 3).status()));
  EXPECT(absl::IsAlreadyExists(other.Lock("queue").status()));
  const hf::Block block = client.Allocate(8).value();
  EXPECT(queue.Put("first", std::array{&block}).ok() && queue.Put("second").ok());
  EXPECT(absl::IsDeadlineExceeded(queue.Put("third", {}, kBriefly)));
  const hf::Stats stats = client.GetStats().value();
  EXPECT(stats.queues == 1 && stats.queued_messages == 2 && stats.barriers + stats.locks == 0);
  EXPECT(stats.open_lanes > 0 && stats.resident_bytes > 0);

  hf::Job job = same.GetJob().value();
  EXPECT(job.message().deliveries == 1 && job.Requeue().ok());
  EXPECT(same.GetJob(kLong).value().message().deliveries == 2);  // And so it comes back again.
  job = same.GetJob(kLong).value();
  EXPECT(job.Ack().ok() && absl::IsFailedPrecondition(job.Ack()));
  EXPECT(job.message().metadata == "first" && job.message().blocks.at(0).id() == block.id());
  const hf::QueueMessage second = same.Get().value();
  EXPECT(second.metadata == "second" && second.id > job.message().id && second.blocks.empty());
  EXPECT(absl::IsDeadlineExceeded(same.Get(kBriefly).status()));
}

void BarriersAndLocks(const hf::Client& client) {
  const hf::Barrier barrier = client.Barrier("barrier", 1).value();
  EXPECT(barrier.Wait().ok() && barrier.Resize(2).ok() && hf::Barrier().parties() == 0);
  EXPECT(client.Barrier("barrier", 0).value().parties() == 2);
  const absl::Status late = barrier.Wait(kBriefly);
  EXPECT(absl::IsDeadlineExceeded(late) && !hf::PeerDied(late));
  const hf::Lock lock = client.Lock("lock").value();
  EXPECT(lock.Acquire().ok() && absl::IsFailedPrecondition(lock.Acquire(kBriefly)));
  EXPECT(lock.Release().ok() && absl::IsFailedPrecondition(lock.Release()));

  const pid_t child = fork();
  if (child == 0) _exit(barrier.Join().ok() && lock.Acquire().ok() && barrier.Wait().ok() ? 0 : 1);
  int status = -1;
  EXPECT(barrier.Wait(kLong).ok() && waitpid(child, &status, 0) == child && status == 0);
  for (const absl::Status& died : {barrier.Wait(kLong), lock.Acquire(kLong)}) {
    const std::optional<hf::Owner> peer = hf::PeerDied(died);
    EXPECT(absl::IsAborted(died) && peer.value().pid == static_cast<uint32_t>(child));
  }
  EXPECT(lock.Recover().ok() && lock.Release().ok());
  EXPECT(lock.Recover(kLong).ok() && lock.Release().ok());
}

}  // namespace

int main() {
  Fields();
  const hf::Client client = hf::Client::Connect().value();
  {
    const hf::Client other = hf::Client::Connect({.inherit = true, .lane = false}).value();
    References(client, other);
    Queues(client, other);
  }
  BarriersAndLocks(client);
  std::puts("every released name works");
}
