// A sparse region takes the pages that blocks use, a slice at a time.
#include <bitset>
#include <random>

#include "server/rules/allocator.h"
#include "tests/support/check.h"
#include "tests/support/scratch.h"

namespace headfirst::server {
namespace {

class Sparse : public ::testing::Test {
 protected:
  void SetUp() override {
    if (std::filesystem::space(scratch_.path()).available < 256 * kMiB) {
      GTEST_SKIP() << "/dev/shm has less than 256 MiB free";
    }
  }

  uint64_t resident() const { return store_->region().resident_bytes(); }

  // Runs the call to its end. No step may take more than two slices.
  void Finish(const std::function<void()>& call) {
    uint64_t before = resident();
    answered_ = false;
    for (call();; allocator_.WorkOnPages()) {
      ASSERT_LE(resident(), before + 2 * Pages::kSliceBytes + kMiB);
      before = resident();
      if (answered_) return;
    }
  }

  void Allocate(uint64_t size) {
    v1::AllocateRequest request;
    request.set_pid(1);
    request.set_size(size);
    Finish([&] {
      v1::AllocateResponse response;
      allocator_.Call(allocator_, &Allocator::Allocate, {}, request, response,
                      [&](const absl::Status& status, const auto&) {
                        EXPECT_OK(status);
                        answered_ = true;
                      });
    });
  }

  void Batch(const std::vector<uint64_t>& sizes) {
    v1::BatchRequest request;
    request.set_pid(1);
    request.mutable_sizes()->Add(sizes.begin(), sizes.end());
    Finish([&] {
      v1::BatchResponse response;
      allocator_.Call(allocator_, &Allocator::Batch, {}, request, response,
                      [&](const absl::Status&, const auto&) { answered_ = true; });
    });
  }

  void ExpectToHold(uint64_t bytes) const {
    EXPECT_EQ(store_->heap().used_bytes(), bytes);
    EXPECT_GT(resident(), bytes);
    EXPECT_LT(resident(), bytes + kMiB);
  }

  const Options options_ = {.quota_bytes = 100 * kMiB, .auto_size = true, .max_bytes = kGiB};
  testing::Scratch scratch_;
  Directory directory_ = Directory::Lock(scratch_.path(), "").value();
  std::unique_ptr<Store> store_ = Store::Open(directory_, options_).value();
  Liveness liveness_ = Liveness::Open(directory_).value();
  Allocator allocator_{*store_, liveness_, options_};
  bool answered_ = false;
};

TEST_F(Sparse, TheFirstBlockTakesItsSizeOnce) {
  Allocate(40 * kMiB);
  ExpectToHold(40 * kMiB);
}

TEST_F(Sparse, SoDoesTheFirstLargeBlockAfterASmallOne) {
  Allocate(8);
  Allocate(40 * kMiB);
  ExpectToHold(40 * kMiB + 8);
}

TEST_F(Sparse, ABatchOfSmallBlocksGetsItsPagesInSlices) {
  Batch(std::vector<uint64_t>(1024, 64 * kKiB));
  ExpectToHold(64 * kMiB);
}

TEST_F(Sparse, ABatchGetsNoPagesForWhatIsRefused) {
  Batch({2 * kGiB, 30 * kMiB, 80 * kMiB, 3 * kMiB, 3 * kMiB, 3 * kMiB, 3 * kMiB});
  ExpectToHold(42 * kMiB);
}

TEST(RangeSet, CountsAsASetOfBitsDoes) {
  constexpr uint64_t kBits = 64;
  std::mt19937_64 random(testing::Seed());
  const auto any_range = [&] { return Range{random() % kBits, random() % kBits}; };
  RangeSet set;
  std::bitset<kBits> bits;
  for (int step = 0; step < 10'000; ++step) {
    const Range changed = any_range();
    const bool add = random() % 2 == 0;
    add ? set.Add(changed) : set.Remove(changed);
    for (uint64_t i = changed.begin; i < changed.end; ++i) bits[i] = add;
    ASSERT_EQ(set.size(), bits.count());

    const Range asked = any_range();
    uint64_t count = 0;
    for (uint64_t i = asked.begin; i < asked.end; ++i) count += bits[i];
    ASSERT_EQ(set.Count(asked), count);
    const std::vector<Range> gaps = set.Gaps(asked);
    const Range first = set.FirstGap(asked);
    ASSERT_EQ(first.size(), gaps.empty() ? 0 : gaps[0].size());
    ASSERT_TRUE(gaps.empty() || first.begin == gaps[0].begin);
  }
}

}  // namespace
}  // namespace headfirst::server
