// headfirst's three speeds, with a real daemon behind each.
#include <unistd.h>

#include <cstdio>
#include <thread>

#define BOOST_BIND_GLOBAL_PLACEHOLDERS  // Or the parser of Boost 1.74 prints a notice.
#include <boost/property_tree/json_parser.hpp>

#include "headfirst/arena.h"
#include "tests/bench/contenders.h"

namespace headfirst::bench {
namespace {

template <uint64_t kAlignment = kGranule>
struct ArenaHeap {
  Arena arena;

  void* Allocate(uint64_t size) { return arena.Allocate(size, kAlignment).value_or(nullptr); }
  void Free(void* object) { arena.Free(object).IgnoreError(); }
};

// A block cannot be freed in the batch that allocates it, so such a free goes with the next.
class Batcher {
 public:
  Batcher(Client client, uint32_t blocks)
      : client_(std::move(client)), blocks_(blocks), due_(blocks, kNotDue) {}

  void Play(std::span<const TraceOp> ops) {
    for (const TraceOp op : ops) {
      if (op.size != 0) {
        due_[op.block] = sizes_.size();
        sizes_.push_back(op.size);
        homes_.push_back(op.block);
      } else if (due_[op.block] != kNotDue) {
        homes_[std::exchange(due_[op.block], kNotDue)] = kFreedAlready;
      } else {
        frees_.push_back(std::move(blocks_[op.block]));
      }
      if (sizes_.size() + frees_.size() >= kBatch) Flush();
    }
    while (sizes_.size() + frees_.size() != 0) Flush();
  }

 private:
  static constexpr size_t kBatch = 1024;
  static constexpr size_t kNotDue = SIZE_MAX;
  static constexpr uint32_t kFreedAlready = UINT32_MAX;

  void Flush() {
    BatchResult result = client_.Batch(frees_, sizes_).value();
    frees_.clear();
    for (size_t i = 0; i < homes_.size(); ++i) {
      if (homes_[i] == kFreedAlready) {
        frees_.push_back(std::move(result.blocks[i]).value());
      } else {
        blocks_[homes_[i]] = std::move(result.blocks[i]).value();
        due_[homes_[i]] = kNotDue;
      }
    }
    sizes_.clear();
    homes_.clear();
  }

  const Client client_;
  std::vector<Block> blocks_;
  std::vector<size_t> due_;  // A block's place in `sizes_`.
  std::vector<Block> frees_;
  std::vector<uint64_t> sizes_;
  std::vector<uint32_t> homes_;
};

}  // namespace

Contender InArena(const Job& job, const testing::Daemon& daemon) {
  const std::shared_ptr<ArenaHeap<>> heap(new ArenaHeap<>{Arena(daemon.Connect())});
  return {"arena", [&job, heap] { return Time(job, *heap); }};
}

Contender InArenaAt16(const Job& job, const testing::Daemon& daemon) {
  const std::shared_ptr<ArenaHeap<16>> heap(new ArenaHeap<16>{Arena(daemon.Connect())});
  return {"arena-16", [&job, heap] { return Time(job, *heap); }};
}

Contender InTwoArenas(const Job& job, const testing::Daemon& daemon) {
  const std::shared_ptr<ArenaHeap<>> heap(new ArenaHeap<>{Arena(daemon.Connect())});
  return InProcesses("arena-2p", 2, [&](const auto& start) { return Time(job, *heap, start); });
}

Contender InBatches(const Job& job, const testing::Daemon& daemon) {
  const auto batcher = std::make_shared<Batcher>(daemon.Connect(), job.trace.blocks);
  return {"batch", [&job, batcher] {
            batcher->Play(job.before());
            const double start = NowNanoseconds();
            batcher->Play(job.timed());
            const double elapsed = NowNanoseconds() - start;
            batcher->Play(job.after());
            return elapsed / static_cast<double>(job.timed().size());
          }};
}

Contender SingleCalls(const std::string& name, const Client& client, int calls, bool drop) {
  return {name, [=] {
            std::vector<Block> blocks(calls);
            std::vector<double> times;
            for (Block& block : blocks) {
              const double start = NowNanoseconds();
              block = client.Allocate(1 + times.size() * 37 % 1024).value();
              if (drop) block = Block();
              times.push_back(NowNanoseconds() - start);
            }
            client.FreeMany(blocks).IgnoreError();
            return Median(times);
          }};
}

Contender ColdCalls(const std::string& name, const Client& client, int calls) {
  return {name, [=] {
            std::vector<Block> blocks(calls);
            std::vector<double> times;
            for (Block& block : blocks) {
              std::this_thread::sleep_for(std::chrono::milliseconds(1));
              const double start = NowNanoseconds();
              block = client.Allocate(512).value();
              times.push_back(NowNanoseconds() - start);
            }
            client.FreeMany(blocks).IgnoreError();
            return Median(times);
          }};
}

Contender CrowdedCalls(const std::string& name, const Client& client, size_t processes, int pairs) {
  const Contender crowd = InProcesses(name, processes, [&](const auto& start) {
    client.Identify().value();
    start();
    for (int i = 0; i < pairs; ++i) client.Allocate(512).value().Free().IgnoreError();
    return 0.0;
  });
  // From the outside, so that the time of whoever waits for a core counts too.
  return {name, [=] {
            const double start = NowNanoseconds();
            crowd.run();
            return (NowNanoseconds() - start) / static_cast<double>(2 * pairs * processes);
          }};
}

Contender Load(const std::string& name, int clients, const testing::Daemon& daemon) {
  const std::string count = std::to_string(clients);
  return {name, [count, &daemon] {
            const std::string path = daemon.dir() + "-load.json";
            testing::Process load([&](const testing::Line&) {
              return std::freopen(path.c_str(), "w", stdout) != nullptr &&
                     execl(HEADFIRST_BIN_DIR "/headfirst", "headfirst", "load", "--dir",
                           daemon.dir().c_str(), "--json", "--way", "call", "--clients",
                           count.c_str(), "--seconds", "3", nullptr) == 0;
            });
            if (load.Wait() != 0) throw std::runtime_error("headfirst load failed");
            boost::property_tree::ptree report;
            boost::property_tree::read_json(path, report);
            return 1e9 / report.get<double>("operations_per_second");
          }};
}

Contender BusyWorkers(const std::string& name, const Client& client) {
  return InProcesses(name, 2, [&](const auto& start) {
    constexpr int kSteps = 400;
    client.Identify().value();
    start();
    const double began = NowNanoseconds();
    for (int step = 0; step < kSteps; ++step) {
      const Block block = client.Allocate(512).value();
      volatile double x = 1;
      for (int i = 0; i < 60'000; ++i) x = x * 0.999 + 1;
    }
    return (NowNanoseconds() - began) / kSteps;
  });
}

}  // namespace headfirst::bench
