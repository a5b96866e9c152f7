// fault CLIENT_KILLS DAEMON_KILLS SEED [sabotage | sabotage-queue]
//
// Kills busy clients and their daemon at random. Exits with 0 if every promise held.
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

// Empties the cell of one ordinary block or of each waiting message, as a daemon would that failed
// to record them.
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
  for (const auto& block : contents.blocks) {
    if (queue || shared.contains(block.offset)) continue;
    empty(block.cell);
    break;
  }
  testing::WriteFile(path, file);
}

class Supervisor {
 public:
  Supervisor(uint64_t seed, std::string sabotage) : random_(seed), sabotage_(std::move(sabotage)) {
    // References lengthen recovery, so that kills land in it, without lengthening the layout.
    ballast_.push_back(client_.Allocate(8).value());
    Require(ballast_[0].Publish("ballast").ok(), "cannot publish");
    for (int i = 0; i < 5000; ++i) ballast_.push_back(client_.Open("ballast").value());
    Require(client_.Unpublish("ballast").ok(), "cannot unpublish");
    const absl::Time start = absl::Now();
    Require(daemon_.Restart(), daemon_.Log());
    start_up_ = absl::Now() - start;
    while (workers_.size() < kWorkers) workers_.push_back(Hire());
  }

  void Run(uint64_t client_kills, uint64_t daemon_kills) {
    while (client_kills + daemon_kills > 0) {
      AwaitProgress();
      if (random_() % (client_kills + daemon_kills) < client_kills) {
        KillWorker();
        --client_kills;
        continue;
      }
      KillDaemon();
      if (!sabotage_.empty()) Sabotage(daemon_.dir() + "/ledger", sabotage_ == "sabotage-queue");
      if (client_kills > 0 && random_() % 2 == 0) KillWorker(), --client_kills;
      for (--daemon_kills; daemon_kills > 0 && random_() % 3 == 0; --daemon_kills) {
        daemon_.Launch();
        absl::SleepFor(start_up_ * static_cast<int64_t>(50 + random_() % 60) / 100);
        KillDaemon();
      }
      Require(daemon_.Restart(), "the daemon did not restart: " + daemon_.Log());
    }
    Finish();
  }

 private:
  Process Hire() {
    return Process([this, seed = random_()](const testing::Line&) {
      Work(daemon_.dir(), seed);
      return true;
    });
  }

  void KillWorker() {
    Process& worker = workers_[random_() % kWorkers];
    Require(worker.Kill() == 128 + SIGKILL, "a client found a broken promise");
    worker = Hire();
  }

  void KillDaemon() {
    Require(daemon_.process().Kill() == 128 + SIGKILL, "the daemon died: " + daemon_.Log());
  }

  void AwaitProgress() {
    const uint64_t goal = witness_.steps + random_() % 600;
    Require(testing::Eventually([&] {
              for (Process& worker : workers_)
                Require(!worker.Poll(), "a client found a broken promise");
              return witness_.steps >= goal;
            }),
            "the clients hang");
  }

  void Finish() {
    witness_.finishing = true;
    for (Process& worker : workers_) Require(worker.Wait() == 0, "a client found a broken promise");
    ballast_.clear();
    Require(testing::Eventually([&] { return client_.GetStats()->owners == 1; }),
            "an owner leaked");
    Require(!witness_.a_child_saw_damage, "the bytes that a child held have changed");
    witness_.history.Finish(client_.Queue("queue").value());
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
    std::cout << "every promise held over " << witness_.steps << " steps and "
              << witness_.history.messages() << " messages" << std::endl;
  }

  std::mt19937_64 random_;
  const std::string sabotage_;
  testing::Daemon daemon_;
  Witness& witness_ = Witness::Of(daemon_.dir());
  const Client client_ = daemon_.Connect({.label = "supervisor"});
  std::vector<Block> ballast_;
  absl::Duration start_up_;
  std::vector<Process> workers_;
};

}  // namespace
}  // namespace headfirst::fault

int main(int argc, char** argv) try {
  if (argc == 4 && argv[1] == std::string("work")) {
    headfirst::fault::Work(argv[2], std::stoull(argv[3]));
    return 0;
  }
  headfirst::fault::Require(
      argc >= 4, "usage: fault CLIENT_KILLS DAEMON_KILLS SEED [sabotage | sabotage-queue]");
  headfirst::fault::Supervisor(std::stoull(argv[3]), argc > 4 ? argv[4] : "")
      .Run(std::stoull(argv[1]), std::stoull(argv[2]));
} catch (const std::exception& error) {
  std::cerr << "fault: " << error.what() << std::endl;
  return 1;
}
