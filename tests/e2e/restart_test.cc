// Clients, while the daemon dies, stalls and starts over.
#include <poll.h>
#include <sys/socket.h>
#include <sys/un.h>

#include <future>
#include <thread>

#include "headfirst/limits.h"
#include "tests/support/check.h"
#include "tests/support/process.h"
#include "tests/support/scratch.h"

namespace headfirst::testing {
namespace {

using absl::StatusCode;

std::string Picture(const Client& client) {
  std::ostringstream text;
  for (const auto rows = client.GetLayout().value(); const LayoutRow& row : rows) {
    text << row.offset << "+" << row.size << " " << row.id << " " << row.name << " " << row.readers
         << " " << (row.owner ? row.owner->label + std::to_string(row.owner->id) : "-") << "\n";
  }
  return text.str();
}

TEST(Restart, KeepsBlocksOwnersNamesAndReferencesAndReclaimsTheDead) {
  for (const char* policy : {"head-first", "classic"}) {
    Daemon daemon({"--policy", policy});
    const Client client = daemon.Connect({.label = "survivor"});
    Block own = client.Allocate(100).value();
    own.as<int>()[0] = 42;
    ASSERT_OK(own.Publish("own", {.metadata = "f8"}));
    ASSERT_OK(client.Allocate(200)->Publish("kept", {.keep = true}));
    const Block reader = client.Open("own").value();
    const std::string before = Picture(client);
    Process doomed([&](const Line& parent) -> bool {
      const Block block = client.Allocate(300).value();
      parent.Say(block.id());
      SleepForever();
    });
    const uint64_t last_id = doomed.line().Hear();
    daemon.process().Kill();
    doomed.Kill();
    EXPECT_EQ(own.as<int>()[0], 42);

    ASSERT_TRUE(daemon.Restart());
    EXPECT_EQ(Picture(client), before);
    EXPECT_EQ(client.Open("own")->metadata(), "f8");
    EXPECT_EQ(client.Open("kept", {.take = true})->length(), 200);
    EXPECT_GT(client.Allocate(8)->id(), last_id);
    EXPECT_OK(own.Free());
  }
}

TEST(Restart, CallsWaitForItAndFreesMadeMeanwhileArriveByThemselves) {
  Daemon daemon;
  const Client idle = daemon.Connect();
  const Client busy = daemon.Connect();
  Block dropped = idle.Allocate(8).value();
  auto waiting = std::async([&] { return busy.Open("late", {.wait = absl::Minutes(1)}).status(); });
  ASSERT_TRUE(Eventually([&] { return busy.GetStats()->waiting_calls == 1; }));
  daemon.process().Pause();
  dropped = Block();
  daemon.Launch();
  Block block = busy.Allocate(8).value();
  EXPECT_OK(block.Publish("late"));
  EXPECT_OK(waiting.get());
  EXPECT_TRUE(Eventually([&] { return busy.GetStats()->used_blocks == 1; }));
}

TEST(Restart, CallsThatTimeOutLeakNothing) {
  Daemon daemon;
  const Client watcher = daemon.Connect();
  Block shared = watcher.Allocate(8).value();
  ASSERT_OK(shared.Publish("shared"));
  const std::vector<std::function<absl::Status(const Client&)>> calls = {
      [](const Client& client) { return client.Allocate(8).status(); },
      [](const Client& client) {
        return client.Allocate(8, {.wait = absl::Milliseconds(50)}).status();
      },
      [](const Client& client) {
        return client.AllocateMany(std::vector<uint64_t>(99, 8)).status();
      },
      [](const Client& client) { return client.Open("shared").status(); }};
  for (const auto& call : calls) {
    absl::StatusOr<Client> hasty;
    ASSERT_TRUE(Eventually([&] {
      return (hasty = Client::Connect({daemon.dir(), "", absl::Milliseconds(500)})).ok();
    }));
    const Client& client = *hasty;
    daemon.process().Pause();
    EXPECT_TRUE(Fails(call(client), StatusCode::kDeadlineExceeded));
    daemon.process().Signal(SIGCONT);
    EXPECT_TRUE(Eventually([&] { return client.GetStats().ok(); }));
    const Stats stats = watcher.GetStats().value();
    EXPECT_EQ(stats.used_blocks + stats.open_references, 1);
  }
  EXPECT_GE(watcher.GetStats()->allocations, 101);  // They did take effect.
}

TEST(Restart, ClientsOfADiscardedRegionGetAnErrorAndNoOffsets) {
  Daemon daemon;
  const Client old = daemon.Connect();
  Block block = old.Allocate(8).value();
  ASSERT_TRUE(daemon.Restart({"--fresh"}));
  const Client fresh = daemon.Connect();
  const Block tenant = fresh.Allocate(8).value();
  ASSERT_EQ(tenant.offset(), block.offset());
  tenant.as<int>()[0] = 1;
  block.as<int>()[0] = 2;
  EXPECT_EQ(tenant.as<int>()[0], 1);
  EXPECT_TRUE(Fails(old.Allocate(8), StatusCode::kUnauthenticated, "started over"));
  EXPECT_TRUE(Fails(block.Free(), StatusCode::kUnauthenticated));
  EXPECT_EQ(Process([&](const Line&) {
              return absl::IsFailedPrecondition(old.Allocate(8).status());
            }).Wait(),
            0);
  EXPECT_EQ(fresh.GetStats()->used_blocks, 1);
}

// A second directory for the daemon, whose socket can lose the daemon's answers.
class LossyDoor {
 public:
  explicit LossyDoor(const std::string& daemon_dir) : daemon_dir_(daemon_dir) {
    for (const char* entry : {"/region", "/alive"}) {
      std::filesystem::create_symlink(daemon_dir + entry, dir() + entry);
    }
    listener_ = Socket(dir(), bind);
    listen(listener_.get(), 8);
    thread_ = std::jthread([this](const std::stop_token& stop) { Relay(stop); });
  }

  const std::string& dir() const { return scratch_.path(); }
  std::atomic<bool> losing = false;

 private:
  static UniqueFd Socket(const std::string& dir, int (*use)(int, const sockaddr*, socklen_t)) {
    sockaddr_un address = {.sun_family = AF_UNIX};
    (dir + "/socket").copy(address.sun_path, sizeof address.sun_path - 1);
    UniqueFd fd(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
    use(fd.get(), reinterpret_cast<sockaddr*>(&address), sizeof address);
    return fd;
  }

  void Relay(const std::stop_token& stop) {
    std::array<UniqueFd, 2> ends;  // To the client, and to the daemon.
    std::array<char, 4096> bytes;
    while (!stop.stop_requested()) {
      std::array<pollfd, 3> ready = {
          {{ends[0].get(), POLLIN}, {ends[1].get(), POLLIN}, {listener_.get(), POLLIN}}};
      if (poll(ready.data(), ready.size(), 10) <= 0) continue;
      if (ready[2].revents != 0) {
        ends = {UniqueFd(accept4(listener_.get(), nullptr, nullptr, SOCK_CLOEXEC)),
                Socket(daemon_dir_, connect)};
        continue;
      }
      const int from = ready[0].revents != 0 ? 0 : 1;
      const ssize_t size = read(ends[from].get(), bytes.data(), bytes.size());
      if (size <= 0) ends = {UniqueFd(), UniqueFd()};
      if (size > 0 && !(from == 1 && losing))
        send(ends[1 - from].get(), bytes.data(), size, MSG_NOSIGNAL);
    }
  }

  const Scratch scratch_;
  const std::string daemon_dir_;
  UniqueFd listener_;
  std::jthread thread_;
};

TEST(Restart, ACallThatIsCutOffBetweenEffectAndAnswerTakesEffectOnce) {
  Daemon daemon;
  LossyDoor door(daemon.dir());
  const Client watcher = daemon.Connect();
  const Client client = Client::Connect({.dir = door.dir()}).value();
  const auto cut_off = [&](auto call) {
    client.GetStats().value();
    const std::string before = Picture(watcher);
    door.losing = true;
    auto answer = std::async(call);
    EXPECT_TRUE(Eventually([&] { return Picture(watcher) != before; }));
    daemon.process().Kill();
    door.losing = false;
    EXPECT_TRUE(daemon.Restart());
    return answer.get();
  };
  Block block = cut_off([&] { return client.Allocate(64); }).value();
  EXPECT_EQ(watcher.GetStats()->used_blocks, 1);
  EXPECT_OK(cut_off([&] { return block.Publish("a"); }));
  Block reader = cut_off([&] { return client.Open("a"); }).value();
  const Block other_reader = client.Open("a").value();
  EXPECT_OK(cut_off([&] { return reader.Free(); }));
  EXPECT_EQ(watcher.GetStats()->open_references, 1);
  EXPECT_OK(cut_off([&] { return client.Unpublish("a"); }));
  EXPECT_OK(cut_off([&] { return block.Publish("b", {.keep = true}); }));
  block = cut_off([&] { return client.Open("b", {.take = true}); }).value();
  const Loan loan = cut_off([&] { return block.Lend(); }).value();
  EXPECT_EQ(client.Borrow(loan)->id(), block.id());
  const Recipient to = {.owner_id = watcher.Identify()->id};
  EXPECT_OK(watcher.Adopt(cut_off([&] { return block.Transfer(to); }).value()));
  auto many = cut_off([&] { return client.AllocateMany(std::vector<uint64_t>(50, 8)); }).value();
  EXPECT_EQ(watcher.GetStats()->used_blocks, 51);
  EXPECT_OK(cut_off([&] { return client.FreeMany(many); }));
}

}  // namespace
}  // namespace headfirst::testing
