// Barriers, locks and queues beside those of pthreads and Boost.
#include <pthread.h>

#include <boost/interprocess/ipc/message_queue.hpp>
#include <boost/interprocess/sync/interprocess_mutex.hpp>

#include "tests/bench/contenders.h"
#include "tests/bench/suites.h"

namespace headfirst::bench {
namespace {

namespace ipc = boost::interprocess;

// For processes that are forked afterwards. It is never freed.
template <typename T>
T& Shared() {
  return *new (mmap(nullptr, sizeof(T), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0))
      T();
}

// Time per step of `count` processes. `step` gets the number of its process.
template <typename Step>
Contender Together(const std::string& name, size_t count, int steps, Step step) {
  auto& numbers = Shared<std::atomic<int>>();
  return InProcesses(name, count, [&, self = -1](const auto& start) mutable {
    if (self < 0) self = numbers++;
    step(self);
    start();
    const double began = NowNanoseconds();
    for (int i = 0; i < steps; ++i) step(self);
    return (NowNanoseconds() - began) / steps;
  });
}

void Check(const absl::Status& status) {
  if (!status.ok()) throw std::runtime_error(status.ToString());
}

void CompareBarriers(const Client& client, int rounds, uint32_t parties,
                     const std::string& suffix) {
  const Barrier ours = client.Barrier("barrier" + suffix, parties).value();
  auto& theirs = Shared<pthread_barrier_t>();
  pthread_barrierattr_t between_processes;
  pthread_barrierattr_init(&between_processes);
  pthread_barrierattr_setpshared(&between_processes, PTHREAD_PROCESS_SHARED);
  pthread_barrier_init(&theirs, &between_processes, parties);
  const int steps = 20'000 / parties;
  PrintRatio(
      "barrier" + suffix, "pthread" + suffix,
      {Contest("barrier", rounds,
               {Together("barrier" + suffix, parties, steps, [&](int) { Check(ours.Wait()); }),
                Together("pthread" + suffix, parties, steps,
                         [&](int) { pthread_barrier_wait(&theirs); })})});
}

void CompareLocks(const Client& client, int rounds) {
  constexpr int kSteps = 300'000;
  const Lock ours = client.Lock("lock").value();
  auto& theirs = Shared<ipc::interprocess_mutex>();
  auto& total = Shared<uint64_t>();
  const auto with_ours = [&](int) {
    Check(ours.Acquire());
    ++total;
    Check(ours.Release());
  };
  const auto with_theirs = [&](int) {
    const std::lock_guard lock(theirs);
    ++total;
  };
  PrintRatio("lock", "boost",
             {Contest("lock", rounds,
                      {Together("lock", 2, kSteps, with_ours),
                       Together("boost", 2, kSteps, with_theirs)})});
  if (total != uint64_t{4} * (kSteps + 1) * (rounds + 1))
    throw std::runtime_error("a lock let two in");
}

void CompareQueues(const Client& client, int rounds) {
  constexpr int kSteps = 3000;
  const std::string message(32, 'x');
  const std::array ours = {client.Queue("there").value(), client.Queue("back").value()};
  const auto make = [&](const std::string& way) {
    const std::string name = "headfirst-bench-" + way + std::to_string(getpid());
    auto queue =
        std::make_unique<ipc::message_queue>(ipc::create_only, name.c_str(), 16, message.size());
    ipc::message_queue::remove(name.c_str());
    return queue;
  };
  const std::array theirs = {make("there"), make("back")};
  const auto with_ours = [&](int self) {
    if (self == 0) Check(ours[0].Put(message));
    Check(ours[1 - self].Get().status());
    if (self == 1) Check(ours[1].Put(message));
  };
  const auto with_theirs = [&](int self) {
    std::array<char, 32> got;
    size_t size = 0;
    unsigned priority = 0;
    if (self == 0) theirs[0]->send(message.data(), message.size(), 0);
    theirs[1 - self]->receive(got.data(), got.size(), size, priority);
    if (self == 1) theirs[1]->send(message.data(), message.size(), 0);
  };
  PrintRatio("queue", "boost",
             {Contest("there-and-back", rounds,
                      {Together("queue", 2, kSteps, with_ours),
                       Together("boost", 2, kSteps, with_theirs)})});
}

}  // namespace

void CompareWaysOfWorkingTogether(int rounds) {
  const testing::Daemon daemon;
  const Client client = daemon.Connect();
  CompareBarriers(client, rounds, 2, "");
  CompareBarriers(client, rounds, 8, "-8");
  CompareLocks(client, rounds);
  CompareQueues(client, rounds);
}

}  // namespace headfirst::bench
