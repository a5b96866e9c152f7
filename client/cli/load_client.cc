// One process of `headfirst load`.
#include <chrono>
#include <random>
#include <thread>

#include "client/cli/load.h"
#include "core/support/status_macros.h"
#include "headfirst/arena.h"

namespace headfirst::cli {
namespace {

using Clock = std::chrono::steady_clock;

struct Object {
  std::span<uint64_t> words;
  uint64_t pattern = 0;
  Block block;  // Empty in an arena.
};

class LoadClient {
 public:
  LoadClient(const Client& client, const LoadOptions& options, Tally& tally)
      : client_(client),
        options_(options),
        tally_(tally),
        self_(client.Identify()->id),
        random_(options.seed),
        floor_(options.workload == "steady" ? options.live : 0),
        ceiling_(floor_ + options.live),
        fills_(options.workload == "fill"),
        step_(options.way == "call"    ? &LoadClient::ByCall
              : options.way == "batch" ? &LoadClient::ByBatch
                                       : &LoadClient::ByArena) {}

  absl::Status Step() { return (this->*step_)(); }

  // Writes into the blocks of the other load clients, as a stray pointer would.
  absl::Status Sabotage() {
    HF_ASSIGN_OR_RETURN(const std::vector<LayoutRow> rows, client_.GetLayout());
    for (const LayoutRow& row : rows) {
      if (!row.owner || row.owner->id == self_ || row.owner->label != "load") continue;
      std::ranges::fill(client_.region().subspan(row.offset, row.size), std::byte{0xEE});
    }
    return absl::OkStatus();
  }

  absl::Status Finish() {
    std::vector<Block> blocks;
    while (!live_.empty()) {
      Object object = Pick();
      if (!object.block) HF_RETURN_IF_ERROR(arena_.Free(object.words.data()));
      blocks.push_back(std::move(object.block));
    }
    HF_ASSIGN_OR_RETURN(const BatchResult result, client_.Batch(blocks, {}));
    for (const absl::Status& freed : result.freed) HF_RETURN_IF_ERROR(CountLoss(freed));
    arena_.Trim();
    HF_ASSIGN_OR_RETURN(const std::vector<OwnerUsage> owners, client_.ListOwners());
    for (const OwnerUsage& usage : owners) {
      if (usage.owner.id == self_) tally_.leaked_blocks = usage.blocks;
    }
    return absl::OkStatus();
  }

 private:
  absl::Status ByCall() {
    if (!WantsMore(0)) {
      ++tally_.frees;
      return CountLoss(Pick().block.Free());
    }
    const uint64_t size = Size();
    return Keep(Timed([&] { return client_.Allocate(size); }));
  }

  absl::Status ByBatch() {
    std::vector<uint64_t> sizes;
    std::vector<Block> frees;
    for (uint64_t i = 0; i < options_.batch; ++i) {
      if (WantsMore(sizes.size())) {
        sizes.push_back(Size());
      } else if (!live_.empty()) {
        frees.push_back(Pick().block);
      }
    }
    HF_ASSIGN_OR_RETURN(BatchResult result, Timed([&] { return client_.Batch(frees, sizes); }));
    tally_.frees += frees.size();
    for (const absl::Status& freed : result.freed) HF_RETURN_IF_ERROR(CountLoss(freed));
    for (absl::StatusOr<Block>& block : result.blocks) HF_RETURN_IF_ERROR(Keep(std::move(block)));
    return absl::OkStatus();
  }

  absl::Status ByArena() {
    constexpr uint64_t kTimedOneIn = 64;  // Reading the clock costs more than allocating.
    if (!WantsMore(0)) {
      ++tally_.frees;
      return arena_.Free(Pick().words.data());
    }
    const uint64_t size = Size();
    const auto allocate = [&] { return arena_.Allocate(size); };
    const auto object = tally_.allocations % kTimedOneIn == 0 ? Timed(allocate) : allocate();
    if (!object.ok()) return CountRefusal(object.status());
    Keep(*object, size, Block());
    return absl::OkStatus();
  }

  bool WantsMore(size_t pending) {
    const size_t count = live_.size() + pending;
    if (count == 0 || count >= ceiling_) return filling_ = count == 0;
    if (fills_) return filling_;
    return count <= floor_ ? !std::exchange(refused_, false) : random_() % 2 == 0;
  }

  uint64_t Size() { return 1 + random_() % options_.max_size; }

  template <typename Call>
  auto Timed(Call call) -> decltype(call()) {
    const Clock::time_point start = Clock::now();
    auto result = call();
    tally_.nanoseconds.Add(std::chrono::nanoseconds(Clock::now() - start).count());
    return result;
  }

  absl::Status Keep(absl::StatusOr<Block>&& block) {
    if (!block.ok()) return CountRefusal(block.status());
    void* data = block->data();
    const uint64_t size = block->size();
    Keep(data, size, *std::move(block));
    return absl::OkStatus();
  }

  // No two live objects have one pattern, whichever clients they belong to.
  void Keep(void* data, uint64_t size, Block block) {
    const std::span words(static_cast<uint64_t*>(data), RoundUp(size, kGranule) / kGranule);
    const uint64_t pattern = (self_ << 40) + ++tally_.allocations;
    std::ranges::fill(words, pattern);
    live_.push_back({words, pattern, std::move(block)});
  }

  // Takes a live object at random, and checks it.
  Object Pick() {
    std::swap(live_[random_() % live_.size()], live_.back());
    Object object = std::move(live_.back());
    live_.pop_back();
    uint64_t difference = 0;
    for (const uint64_t word : object.words) difference |= word ^ object.pattern;
    if (difference != 0) {
      ++tally_.damaged_blocks;
      tally_.harmed = true;
    }
    return object;
  }

  absl::Status CountRefusal(const absl::Status& status) {
    if (!absl::IsResourceExhausted(status)) return status;
    ++tally_.refusals;
    refused_ = true;
    filling_ = false;
    return absl::OkStatus();
  }

  absl::Status CountLoss(const absl::Status& freed) {
    if (!absl::IsNotFound(freed)) return freed;
    ++tally_.lost_blocks;
    tally_.harmed = true;
    return absl::OkStatus();
  }

  const Client& client_;
  const LoadOptions& options_;
  Tally& tally_;
  const uint64_t self_;
  std::mt19937_64 random_;
  const size_t floor_;
  const size_t ceiling_;
  const bool fills_;
  absl::Status (LoadClient::*const step_)();
  Arena arena_{client_};
  std::vector<Object> live_;
  bool filling_ = true;
  bool refused_ = false;
};

}  // namespace

absl::Status RunLoadClient(const std::string& dir, const LoadOptions& options,
                           const std::atomic<Phase>& phase, Tally& tally) {
  ClientOptions connect = {.dir = dir, .label = "load", .wait_for_daemon = ClientOptions().timeout};
  connect.lane = !options.no_lanes;
  if (options.poll_microseconds >= 0) connect.poll = absl::Microseconds(options.poll_microseconds);
  HF_ASSIGN_OR_RETURN(const Client client, Client::Connect(connect));
  LoadClient load(client, options, tally);
  tally.ready = true;
  while (phase == Phase::kConnecting) std::this_thread::sleep_for(std::chrono::milliseconds(2));
  while (phase == Phase::kRunning) {
    HF_RETURN_IF_ERROR(load.Step());
    if (options.sabotage) HF_RETURN_IF_ERROR(load.Sabotage());
  }
  return load.Finish();
}

}  // namespace headfirst::cli
