// A checkpoint in memory is whole, whichever instruction a rank is killed after.
#include <sys/ptrace.h>
#include <sys/wait.h>

#include <absl/strings/str_cat.h>

#include "client/simulation/memory_copies.h"
#include "tests/support/check.h"
#include "tests/support/process.h"

namespace headfirst::testing {
namespace {

constexpr int kRanks = 2;
constexpr uint64_t kTracedStep = 4;  // By then it overwrites an older checkpoint.

// After each step, every number of its state is that step's. It exits with false if that is not so
// after Resume, and stops itself before and after the end of kTracedStep if it is `traced`.
Process StartRank(const Daemon& daemon, int rank, bool traced, uint64_t steps) {
  return Process([&, rank](const Line& line) {
    setenv("HEADFIRST_DIR", daemon.dir().c_str(), 1);
    setenv("HEADFIRST_RANK", absl::StrCat(rank).c_str(), 1);
    setenv("HEADFIRST_RANKS", absl::StrCat(kRanks).c_str(), 1);
    Simulation sim = Simulation::Open({.every = 1}).value();
    const std::span shared = sim.Zeros<uint64_t>("shared", {kRanks, 32}).value();
    std::array<uint64_t, 32> own = {};
    if (!sim.Protect("own", own).ok()) return false;
    uint64_t step = sim.Resume().value();
    line.Say(step);
    if (std::ranges::count(own, step) != 32 || std::ranges::count(shared, step) != 32 * kRanks)
      return false;
    while (sim.Barrier().ok() && step < steps) {
      own.fill(++step);
      std::ranges::fill(shared.subspan(32 * rank, 32), step);
      if (traced && step == kTracedStep && ptrace(PTRACE_TRACEME, 0, 0, 0) == 0) raise(SIGSTOP);
      if (!sim.EndStep().ok()) break;
      if (traced && step == kTracedStep) raise(SIGSTOP);
    }
    return true;
  });
}

// False once the process has reached its second stop.
bool StepOnce(const Process& process) {
  int status = 0;
  return ptrace(PTRACE_SINGLESTEP, process.pid(), 0, 0) == 0 &&
         waitpid(process.pid(), &status, 0) > 0 && WIFSTOPPED(status) &&
         WSTOPSIG(status) == SIGTRAP;
}

class Checkpoints : public ::testing::TestWithParam<int> {
 protected:
  void SetUp() override {
    if (kSanitized) GTEST_SKIP() << "a sanitizer's instructions are too many to step through";
  }

  // False if ptrace is not allowed.
  bool StartTraced(const Daemon& daemon) {
    ranks_.clear();
    for (int rank = 0; rank < kRanks; ++rank)
      ranks_.push_back(StartRank(daemon, rank, rank == GetParam(), kTracedStep));
    int status = 0;
    return waitpid(victim().pid(), &status, WUNTRACED) > 0 &&
           ptrace(PTRACE_SETOPTIONS, victim().pid(), 0, 0) == 0;
  }
  Process& victim() { return ranks_[GetParam()]; }

  std::vector<Process> ranks_;
};

// A kill leaves just what is in the region at that instant, so looking at it there is the same
// test.
TEST_P(Checkpoints, TheNewestIsWholeAfterEachInstruction) {
  const Daemon daemon;
  if (!StartTraced(daemon)) GTEST_SKIP() << "it needs ptrace";
  const Client client = daemon.Connect();
  const Block block = client.Open(simulation::kStateName).value();
  const auto& state = *reinterpret_cast<const simulation::State*>(block.data());
  std::map<uint64_t, std::vector<simulation::LoadedPart>> seen;  // Their bytes stay live.
  int instructions = 0;
  for (; StepOnce(victim()); ++instructions) {
    const simulation::Commit newest = state.newest;
    std::vector<simulation::LoadedPart>& parts = seen[newest.step];
    while (parts.size() < kRanks)
      parts.push_back(
          simulation::MemoryCopies(client, static_cast<int>(parts.size())).Load(newest).value());
    for (const simulation::LoadedPart& loaded : parts) {
      for (const simulation::Array& array : loaded.part.arrays) {
        const std::span numbers(reinterpret_cast<const uint64_t*>(array.bytes.data()), 32);
        ASSERT_EQ(std::ranges::count(numbers, uint64_t{newest.step}), 32) << instructions;
      }
    }
  }
  EXPECT_GT(instructions, 1000);
  EXPECT_TRUE(Eventually([&] { return state.newest.load().step == kTracedStep; }));
}

TEST_P(Checkpoints, NewRanksGoOnFromAWholeOneAfterAKill) {
  std::set<uint64_t> resumed;
  for (int instructions = 0, more = 1; more != 0; instructions += 1 + instructions / 2) {
    const Daemon daemon;
    if (!StartTraced(daemon)) GTEST_SKIP() << "it needs ptrace";
    for (int i = 0; i < instructions && more != 0; ++i) more = StepOnce(victim());
    victim().Kill();
    ASSERT_EQ(ranks_[1 - GetParam()].Wait(), 0);
    ranks_.clear();
    for (int rank = 0; rank < kRanks; ++rank) ranks_.push_back(StartRank(daemon, rank, false, 0));
    for (Process& rank : ranks_) {
      resumed.insert(rank.line().Hear());
      ASSERT_EQ(rank.Wait(), 0) << instructions;
    }
  }
  EXPECT_THAT(resumed, ::testing::ElementsAre(kTracedStep - 1, kTracedStep));
}

INSTANTIATE_TEST_SUITE_P(EachRank, Checkpoints, ::testing::Range(0, kRanks));

}  // namespace
}  // namespace headfirst::testing
