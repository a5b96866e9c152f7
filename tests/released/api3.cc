// Uses every public C++ name, argument and default that release 0659cd3 added to those in api.cc
// and api2.cc. Never edit it to suit a change: if it fails, so do users' programs. It needs a fresh
// daemon with default flags in $HEADFIRST_DIR.
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <cstdio>
#include <cstdlib>

#include <headfirst/client.h>
#include <headfirst/limits.h>
#include <headfirst/options.h>
#include <headfirst/pipe.h>
#include <headfirst/queue.h>
#include <headfirst/sync.h>

namespace hf = headfirst;

namespace {

void Expect(bool holds, int line, const char* text) {
  if (holds) return;
  std::fprintf(stderr, "api3.cc:%d: this no longer holds: %s\n", line, text);
  std::_Exit(1);
}
#define EXPECT(...) Expect(static_cast<bool>(__VA_ARGS__), __LINE__, #__VA_ARGS__)

constexpr absl::Duration kBriefly = absl::Milliseconds(5);
constexpr absl::Duration kLong = absl::Seconds(60);

// A limit may be relaxed.
static_assert(hf::kMaxFullQueues >= 4 && hf::kDefaultPipeBytes == 64 * hf::kKiB);
static_assert(hf::kMinPipeBytes <= 256 && hf::kMaxPipeBytes >= 16 * hf::kMiB);

static_assert(std::semiregular<hf::Pipe>);

// Programs also fill these by position, so a new field goes at the end.
void Fields() {
  EXPECT(hf::CreateOptions().alignment == 64 && hf::CreateOptions().metadata.empty());
  EXPECT(hf::QueueOptions().maxsize == 0 && hf::QueueOptions().max_deliveries == 0);
  const hf::CreateOptions create{8, "m"};
  EXPECT(create.alignment == 8 && create.metadata == "m");
  const hf::QueueOptions queue{1, 2};
  EXPECT(queue.maxsize == 1 && queue.max_deliveries == 2);
  const hf::QueueCounts counts{1, 2, 3, 4};
  EXPECT(counts.messages == 1 && counts.jobs == 2);
  EXPECT(counts.maxsize == 3 && counts.max_deliveries == 4);
}

void KeptBlocks(const hf::Client& client, const hf::Client& other, const std::string& directory) {
  const uint64_t id = client.OpenOrCreate("state", 8, {4096, "about"}).value().id();
  const hf::Block block = other.OpenOrCreate("state", 8).value();
  EXPECT(block.id() == id && block.offset() % 4096 == 0 && block.metadata() == "about");
  EXPECT(absl::IsInvalidArgument(other.OpenOrCreate("state", 16).status()));
  struct stat region = {};
  EXPECT(stat((directory + "/region").c_str(), &region) == 0);
  EXPECT(client.region_inode() == region.st_ino);
}

void Barriers(const hf::Client& client) {
  const hf::Barrier barrier = client.Barrier("barrier", 1).value();
  EXPECT(!barrier.IsAborted().value() && barrier.Abort().ok() && barrier.IsAborted().value());
  const absl::Status aborted = barrier.Wait(kLong);
  EXPECT(absl::IsAborted(aborted) && !hf::PeerDied(aborted) && barrier.Reset().ok());
  EXPECT(barrier.WaitWithIndex().value() == 0 && barrier.WaitWithIndex(kLong).value() == 0);
  EXPECT(barrier.CountWaiting().value() == 0 && barrier.ExpectReplacement().ok());
}

void Queues(const hf::Client& client) {
  const hf::Queue queue = client.Queue("queue", {.maxsize = 2, .max_deliveries = 1}).value();
  const hf::Block block = queue.Allocate(8).value();
  EXPECT(queue.Allocate(8, kLong, 4096).value().offset() % 4096 == 0);
  EXPECT(absl::IsResourceExhausted(queue.Allocate(hf::kGiB, absl::ZeroDuration()).status()));
  EXPECT(queue.Put("first", std::array{&block}).ok() && queue.Put("second").ok());

  queue.Receive(kLong).value().PutBack();
  hf::Job job = queue.Receive(kLong).value();
  job.MarkTaken();
  EXPECT(job.message().metadata == "first" && job.message().deliveries == 1);
  const hf::QueueCounts counts = queue.GetCounts().value();
  EXPECT(counts.messages == 1 && counts.jobs == 1);
  EXPECT(counts.maxsize == 2 && counts.max_deliveries == 1);
  EXPECT(job.Requeue().ok() && queue.Failed().value().Get(kLong).value().metadata == "first");

  EXPECT(absl::IsDeadlineExceeded(queue.Join(kBriefly)));
  queue.Receive(kLong, false).value().MarkTaken();
  EXPECT(queue.Join(kLong).ok() && queue.Join().ok());
}

void NamedPipes(const hf::Client& client, const hf::Client& other) {
  const hf::Pipe near = client.Pipe("pipe", 256).value();
  EXPECT(near.Send("one").ok() && near.Send("two", kLong).ok());
  const hf::Pipe far = other.Pipe("pipe").value();
  EXPECT(client.GetStats().value().pipes == 1);
  EXPECT(!near.Poll().value() && far.Poll(kLong).value());
  EXPECT(hf::Pipe::Wait(std::array{near, far}).value() == std::vector<size_t>{1});
  EXPECT(hf::Pipe::Wait(std::array{near}, kBriefly).value().empty());
  EXPECT(absl::IsDeadlineExceeded(near.Peek(kBriefly).status()));
  EXPECT(far.Peek().value() == 3 && far.Receive().value() == "one");

  near.Close();
  std::array<std::byte, 8> buffer = {};
  EXPECT(absl::IsInvalidArgument(far.ReceiveInto(std::span(buffer).first(2), kLong).status()));
  EXPECT(far.ReceiveInto(buffer).value() == 3 && buffer[0] == std::byte{'t'});
  const absl::Status ended = far.Receive(kLong).status();
  EXPECT(absl::IsOutOfRange(ended) && !hf::PeerDied(ended) && absl::IsAborted(far.Send("")));
}

void Pairs(const hf::Client& client) {
  EXPECT(client.PipePair(4096).ok());
  const std::pair<hf::Pipe, hf::Pipe> ends = client.PipePair().value();
  const pid_t child = fork();
  if (child == 0) _exit(ends.second.Send("last").ok() ? 0 : 1);
  EXPECT(ends.first.Receive(kLong).value() == "last" && waitpid(child, nullptr, 0) == child);
  const absl::Status died = ends.first.Receive(kLong).status();
  EXPECT(absl::IsOutOfRange(died) && hf::PeerDied(died));
}

}  // namespace

int main() {
  Fields();
  const char* directory = std::getenv("HEADFIRST_DIR");
  EXPECT(directory != nullptr);
  const hf::Client client = hf::Client::Connect().value();
  {
    const hf::Client other = hf::Client::Connect().value();
    KeptBlocks(client, other, directory);
    NamedPipes(client, other);
  }
  Barriers(client);
  Queues(client);
  Pairs(client);
  std::puts("every released name works");
}
