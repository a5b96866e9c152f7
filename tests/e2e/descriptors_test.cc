// Programs that close, redirect and reopen descriptors behind the library's back.
#include <fcntl.h>
#include <sys/socket.h>

#include <array>

#include "headfirst/limits.h"
#include "tests/support/check.h"
#include "tests/support/raw.h"

namespace headfirst::testing {
namespace {

// Below it is the line to the test, above it what the library opens afterwards.
int NextDescriptor() {
  for (int fd = 0; fd < 63; ++fd) {
    if (fcntl(fd, F_GETFD) < 0) dup2(open("/dev/null", O_RDONLY), fd);
  }
  return 63;
}

TEST(Descriptors, NoAccidentEndsAnOwner) {
  const Daemon daemon;
  const Client watcher = daemon.Connect();
  const std::vector<std::function<void(int first)>> accidents = {
      CloseFrom,
      [](int first) {
        for (int fd = first; fd < first + 20; ++fd) dup2(STDIN_FILENO, fd);
      },
      [&](int) {  // As a program that backs up or checksums the directory.
        for (const auto& entry : std::filesystem::directory_iterator(daemon.dir() + "/alive")) {
          const UniqueFd file(open(entry.path().c_str(), O_RDWR));
        }
      }};
  for (const auto& accident : accidents) {
    Process worker([&](const Line& parent) {
      const int first = NextDescriptor();
      const Client client = daemon.Connect();
      Block block = client.Allocate(100).value();
      accident(first);
      parent.Say();
      parent.Hear();
      return block.Free().ok() && client.Identify()->pid == getpid();
    });
    worker.line().Hear();
    // A refusal comes only after a look for the dead.
    EXPECT_FALSE(watcher.Allocate(kDefaultRegionBytes - 64).ok());
    EXPECT_EQ(watcher.GetStats()->used_blocks, 1);
    worker.line().Say();
    EXPECT_EQ(worker.Wait(), 0);
  }
}

TEST(Descriptors, NothingIsWrittenIntoOrClosedOfTheProgramsOwn) {
  const Daemon daemon;
  Process worker([&](const Line&) {
    const int first = NextDescriptor();
    std::optional<Client> client = daemon.Connect();
    Block block = client->Allocate(8).value();
    client->Open("nothing", {.wait = absl::Milliseconds(1)}).IgnoreError();
    client->GetStats().value();
    CloseFrom(first);
    std::array<int, 12> own = {};
    for (size_t i = 0; i < own.size(); i += 2) {
      socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, &own[i]);
    }
    const auto untouched = [&] {
      return std::ranges::all_of(own, [](int fd) {
        char byte = 0;
        return read(fd, &byte, 1) < 0 && errno == EAGAIN;
      });
    };
    const bool in_child = Process([&](const Line&) { return untouched(); }).Wait() == 0;
    block = Block();
    const bool waited =
        absl::IsDeadlineExceeded(client->Open("nothing", {.wait = absl::Milliseconds(1)}).status());
    const bool works = client->GetStats()->used_blocks == 0;
    client.reset();
    return in_child && waited && works && untouched();
  });
  EXPECT_EQ(worker.Wait(), 0);
}

TEST(Descriptors, TheLibraryNeverTakesAClosedStandardStream) {
  const Daemon daemon;
  Process worker([&](const Line&) {
    for (int fd = 0; fd < 3; ++fd) close(fd);
    const Client client = daemon.Connect();
    const Block block = client.Allocate(8).value();
    return fcntl(0, F_GETFD) < 0 && fcntl(1, F_GETFD) < 0 && fcntl(2, F_GETFD) < 0;
  });
  EXPECT_EQ(worker.Wait(), 0);
}

TEST(Descriptors, ARecordLockStillProvesLifeAndGivesThePid) {
  const Daemon daemon;
  const Client watcher = daemon.Connect();
  Process holder([&](const Line& parent) -> bool {
    const int file = open((daemon.dir() + "/alive/mine").c_str(), O_RDWR | O_CREAT, 0644);
    struct flock whole = {.l_type = F_WRLCK};
    parent.Say(fcntl(file, F_SETLK, &whole));
    SleepForever();
  });
  ASSERT_EQ(holder.line().Hear(), 0);
  EXPECT_EQ(RAW(daemon, Attach, "lock_file: 'mine' pid: 1")->owner().pid(), holder.pid());
  EXPECT_FALSE(watcher.Allocate(kDefaultRegionBytes).ok());
  EXPECT_EQ(watcher.GetStats()->owners, 2);
  holder.Kill();
  EXPECT_TRUE(Eventually([&] { return watcher.GetStats()->owners == 1; }));
}

}  // namespace
}  // namespace headfirst::testing
