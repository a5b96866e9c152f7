// What --size auto costs in time, and what it saves in memory.
#include <sys/stat.h>

#include <atomic>
#include <cstring>
#include <thread>

#include <absl/strings/str_format.h>
#include <absl/time/clock.h>

#include "tests/bench/contenders.h"
#include "tests/bench/suites.h"

namespace headfirst::bench {
namespace {

using testing::Daemon;

// From the file itself, and not from the daemon's stats.
uint64_t Resident(const Daemon& daemon) {
  struct stat info = {};
  stat((daemon.dir() + "/region").c_str(), &info);
  return static_cast<uint64_t>(info.st_blocks) * 512;
}

Contender WarmBlocks(const std::string& name, const Client& client, uint64_t size) {
  return {name, [=] {
            std::vector<double> times(2000);
            for (double& time : times) {
              const double start = NowNanoseconds();
              Block block = client.Allocate(size).value();
              block.data()[size / 2] = std::byte{1};
              block.Free().IgnoreError();
              time = NowNanoseconds() - start;
            }
            return Median(times);
          }};
}

// The longest, in milliseconds, that another client waits for a call while `work` is done.
double LongestWait(const Daemon& daemon, const std::function<void()>& work) {
  testing::Process other([&](const testing::Line& parent) {
    const Client client = daemon.Connect();
    std::atomic<bool> done = false;
    double longest = 0;
    const std::jthread listener([&] { parent.Say(), parent.Hear(), done = true; });
    while (!done) {
      const double start = NowNanoseconds();
      client.Allocate(512).value().Free().IgnoreError();
      longest = std::max(longest, NowNanoseconds() - start);
      absl::SleepFor(absl::Microseconds(200));
    }
    parent.Say(static_cast<uint64_t>(longest));
    return true;
  });
  other.line().Hear();
  work();
  other.line().Say();
  return static_cast<double>(other.line().Hear()) / 1e6;
}

void TakeAndReturn() {
  constexpr uint64_t kVast = 4 * kGiB;
  const Daemon daemon({"--size", "auto"});
  const Client client = daemon.Connect();
  PrintFigure("auto-idle-resident", InMiB(Resident(daemon)), "MiB");
  std::vector<Block> kept;
  const auto keep_one = [&] {
    std::ranges::fill(kept.emplace_back(client.Allocate(5000).value()).as<char>(), 'k');
  };
  keep_one();
  Block vast;
  const auto take = [&] {
    keep_one();
    vast = client.Allocate(kVast).value();
    keep_one();
    std::memset(vast.data(), 1, kVast);
  };
  double seconds = 0;
  const auto give_back = [&] {
    const double start = NowNanoseconds();
    vast.Free().IgnoreError();
    testing::Eventually([&] { return Resident(daemon) <= 16 * kMiB; });
    seconds = (NowNanoseconds() - start) / 1e9;
  };
  PrintFigure("auto-longest-wait-taking-4-GiB", LongestWait(daemon, take), "ms");
  PrintFigure("auto-longest-wait-returning-4-GiB", LongestWait(daemon, give_back), "ms");
  PrintFigure("auto-4-GiB-back-to-16-MiB", seconds, "s");
  for (const Block& block : kept) {
    if (std::ranges::count(block.as<char>(), 'k') != 5000) throw std::runtime_error("damage");
  }
  const auto grow = [&] { kept.front().Resize(kVast).IgnoreError(); };
  PrintFigure("auto-longest-wait-growing-4-GiB", LongestWait(daemon, grow), "ms");
}

}  // namespace

void CompareSparseWithFixed(int rounds) {
  const Daemon sparse({"--size", "auto"});
  const Daemon fixed;
  std::vector<Medians> works;
  for (const uint64_t size : {uint64_t{512}, 64 * kKiB, 4 * kMiB}) {
    works.push_back(Contest(
        absl::StrFormat("warm-%d", size), rounds,
        {WarmBlocks("auto", sparse.Connect(), size), WarmBlocks("fixed", fixed.Connect(), size)}));
  }
  PrintRatio("auto", "fixed", works);
}

void MeasureSparse() {
  CompareSparseWithFixed(21);
  TakeAndReturn();
}

}  // namespace headfirst::bench
