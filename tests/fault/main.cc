// fault CLIENT_KILLS DAEMON_KILLS SEED [sabotage | sabotage-queue]
//
// Kills busy clients and their daemon at random. The clients also time out, are interrupted and
// exit by themselves. Exits with 0 if every promise held. No message may be lost, unless a client
// is killed as it takes or acknowledges that very message. With each client, one of
// a barrier's parties is killed too (see meeting.h).
//
// A sabotage tests the test. Every promise must hold through the kills. Then records are taken out
// of the ledger, and it exits with 0 only if the checks that come next fail.
#include <iostream>
#include <random>
#include <set>

#include <absl/time/clock.h>

#include "server/store/ledger/reader.h"
#include "tests/fault/worker.h"
#include "tests/support/process.h"

namespace headfirst::fault {
namespace {

using testing::Process;

// Empties the cell of one ordinary block of each owner, or of each waiting message, as a daemon
// would that failed to record them.
void Sabotage(const std::string& path, bool queue) {
  namespace ledger = server::ledger;
  std::string file = testing::ReadFile(path);
  const ledger::Contents contents = ledger::Read(std::as_bytes(std::span(file))).value();
  const auto empty = [&](ledger::CellId cell) {
    reinterpret_cast<ledger::Cell*>(&file[sizeof(ledger::Header)])[cell].tag =
        ledger::TagOf(cell, ledger::Kind::kEmpty, {});
  };
  std::set<uint64_t> shared;
  for (const auto& name : contents.names) shared.insert(name.offset);
  for (const auto& reference : contents.references) shared.insert(reference.offset);
  for (const auto& message : contents.messages) {
    shared.insert(
        reinterpret_cast<const ledger::Attached*>(&message.text[sizeof(ledger::MessageHead)])
            ->offset);
    if (queue && message.receiver_id == 0) empty(message.cell);
  }
  std::set<uint64_t> robbed;
  for (const auto& block : contents.blocks) {
    if (queue || shared.contains(block.offset)) continue;
    if (robbed.insert(block.owner_id).second) empty(block.cell);
  }
  testing::WriteFile(path, file);
}

class Supervisor {
 public:
  Supervisor(uint64_t seed, bool kills_clients) : random_(seed) {
    witness_.clients_may_be_killed = kills_clients;
    // References lengthen recovery, so that kills land in it, without lengthening the layout.
    ballast_.push_back(client_.Allocate(8).value());
    Require(ballast_[0].Publish("ballast").ok(), "cannot publish");
    for (int i = 0; i < 5000; ++i) ballast_.push_back(client_.Open("ballast").value());
    Require(client_.Unpublish("ballast").ok(), "cannot unpublish");
    const absl::Time start = absl::Now();
    Require(daemon_.Restart(), daemon_.Log());
    start_up_ = absl::Now() - start;
    while (workers_.size() < kWorkers) workers_.push_back(Hire());
    meeting_.emplace(daemon_.dir(), witness_.meeting, random_());
  }

  void Kill(uint64_t client_kills, uint64_t daemon_kills) {
    while (client_kills + daemon_kills > 0) {
      meeting_->ReplaceParty();
      AwaitProgress(random_() % 600);
      if (random_() % (client_kills + daemon_kills) < client_kills) {
        KillWorker();
        --client_kills;
        continue;
      }
      KillDaemon();
      if (client_kills > 0 && random_() % 2 == 0) KillWorker(), --client_kills;
      for (--daemon_kills; daemon_kills > 0 && random_() % 3 == 0; --daemon_kills) {
        daemon_.Launch();
        absl::SleepFor(start_up_ * static_cast<int64_t>(50 + random_() % 60) / 100);
        KillDaemon();
      }
      RestartDaemon();
    }
  }

  void Finish() {
    constexpr uint64_t kFewestSteps = 30'000;
    while (witness_.steps < kFewestSteps) {
      meeting_->ReplaceParty();
      AwaitProgress(100);
    }
    const uint64_t rounds = meeting_->Finish();
    DismissWorkers();
    const GivenUp& given_up = witness_.given_up;
    Require(given_up.timeouts > 0 && given_up.interruptions > 0 && given_up.exits > 0,
            "the clients did not give up in every way");
    ballast_.clear();
    Require(testing::Eventually([&] { return client_.GetStats()->owners == 1; }),
            "an owner leaked");
    Require(!witness_.a_child_saw_damage, "the bytes that a child held have changed");
    Require(witness_.history.Finish(client_.Queue("queue").value()) == 0, "a message was lost");
    MendLock();
    Piping(witness_.pipes).Finish(client_);
    for (const auto layout = client_.GetLayout().value(); const LayoutRow& row : layout) {
      if (row.name.empty()) continue;
      CheckBytes(client_.Open(row.name, {.take = true}).value());
      witness_.Note(row.id, Witness::kWanted);
    }
    for (uint64_t id = 0; id <= witness_.highest_id; ++id) {
      Require(!witness_.Knows(id, Witness::kKept) || witness_.Knows(id, Witness::kWanted),
              "a kept block was lost");
    }
    const Stats stats = client_.GetStats().value();
    Require(stats.largest_allocatable_bytes == stats.region_bytes - 16, "a block leaked");
    Require(client_.Verify()->ok && daemon_.Log().find("overwritten") == std::string::npos,
            "a header was damaged");
    std::cout << "every promise held over " << witness_.steps << " steps, "
              << witness_.history.messages() << " puts, " << witness_.pipes.received
              << " messages through pipes, " << rounds << " rounds of a barrier, "
              << given_up.timeouts << " timeouts, " << given_up.interruptions
              << " interruptions and " << given_up.exits << " exits" << std::endl;
  }

  void SabotageBlocks() {
    // Long enough for the clients to have blocks, and to tell of whatever else is wrong.
    AwaitProgress(kWorkers * 100);
    KillDaemon();
    Sabotage(daemon_.dir() + "/ledger", /*queue=*/false);
    witness_.finishing = true;  // Each client's last step is to audit its blocks.
    RestartDaemon();
    size_t noticed = 0;
    for (Process& worker : workers_) {
      Require(worker.Wait() <= 1, "a client crashed");
      noticed += worker.Wait();
    }
    Require(noticed > 0, "no client noticed the sabotage");
    std::cout << noticed << " clients noticed the sabotage" << std::endl;
  }

  void SabotageMessages() {
    DismissWorkers();
    const Queue queue = client_.Queue("queue", kQueueSize).value();
    Require(witness_.history.Finish(queue) == 0, "a message was lost before the sabotage");
    uint64_t last = 0;
    for (uint64_t i = 0; i < kQueueSize; ++i) {
      witness_.history.Put(client_, queue, last, [](auto put) { return put(absl::Seconds(30)); });
    }
    KillDaemon();
    Sabotage(daemon_.dir() + "/ledger", /*queue=*/true);
    RestartDaemon();
    Require(witness_.history.Finish(queue) > 0, "the sabotage went unnoticed");
    std::cout << "the sabotage was noticed" << std::endl;
  }

 private:
  Process Hire() {
    return Process([this, seed = random_()](const testing::Line&) {
      Work(daemon_.dir(), seed);
      return true;
    });
  }

  void KillWorker() {
    meeting_->KillParty();
    witness_.a_client_was_killed = true;
    for (int code = 0; code == 0;) {  // One that has just exited does not count.
      Process& worker = workers_[random_() % kWorkers];
      code = worker.Kill();
      Require(code == 0 || code == 128 + SIGKILL, "a client found a broken promise");
      worker = Hire();
    }
  }

  // A dead holder's mark keeps the lock in the region.
  void MendLock() {
    const Lock lock = client_.Lock("lock").value();
    const absl::Duration timeout = absl::Seconds(30);
    const absl::Status status =
        witness_.a_client_was_killed ? lock.Recover(timeout) : lock.Acquire(timeout);
    Require(status.ok() && lock.Release().ok(), "the lock is stuck: " + status.ToString());
  }

  void KillDaemon() {
    Require(daemon_.process().Kill() == 128 + SIGKILL, "the daemon died: " + daemon_.Log());
  }

  void RestartDaemon() {
    Require(daemon_.Restart(), "the daemon did not restart: " + daemon_.Log());
  }

  void DismissWorkers() {
    witness_.finishing = true;
    for (Process& worker : workers_) Require(worker.Wait() == 0, "a client found a broken promise");
  }

  void AwaitProgress(uint64_t steps) {
    const uint64_t goal = witness_.steps + steps;
    Require(testing::Eventually([&] {
              for (Process& worker : workers_) {
                const std::optional<int> code = worker.Poll();
                Require(code.value_or(0) == 0, "a client found a broken promise");
                if (code) worker = Hire();
              }
              return witness_.steps >= goal;
            }),
            "the clients hang");
  }

  std::mt19937_64 random_;
  testing::Daemon daemon_;
  Witness& witness_ = Witness::Of(daemon_.dir());
  const Client client_ = daemon_.Connect({.label = "supervisor"});
  std::vector<Block> ballast_;
  absl::Duration start_up_;
  std::vector<Process> workers_;
  std::optional<Meeting> meeting_;
};

}  // namespace
}  // namespace headfirst::fault

int main(int argc, char** argv) try {
  if (argc == 4 && argv[1] == std::string("work")) {
    headfirst::fault::Work(argv[2], std::stoull(argv[3]));
    return 0;
  }
  const std::string ending = argc > 4 ? argv[4] : "";
  headfirst::fault::Require(
      argc >= 4 && (ending.empty() || ending == "sabotage" || ending == "sabotage-queue"),
      "usage: fault CLIENT_KILLS DAEMON_KILLS SEED [sabotage | sabotage-queue]");
  const uint64_t client_kills = std::stoull(argv[1]);
  headfirst::fault::Supervisor supervisor(std::stoull(argv[3]), client_kills > 0);
  supervisor.Kill(client_kills, std::stoull(argv[2]));
  if (ending.empty()) supervisor.Finish();
  if (ending == "sabotage") supervisor.SabotageBlocks();
  if (ending == "sabotage-queue") supervisor.SabotageMessages();
} catch (const std::exception& error) {
  std::cerr << "fault: " << error.what() << std::endl;
  return 1;
}
