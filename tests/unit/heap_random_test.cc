// Random steps, through a full region and back.
#include <random>

#include "headfirst/heap.h"
#include "tests/model/model.h"
#include "tests/support/check.h"

namespace headfirst {
namespace {

class RandomHeap : public ::testing::TestWithParam<std::tuple<Policy, int>> {
 protected:
  static constexpr uint64_t kRegionBytes = 2 * kMiB;

  static HeapOptions Options() {
    return {kRegionBytes, std::get<Policy>(GetParam()), std::get<int>(GetParam())};
  }

  // Mostly small, so that bins hold ties; now and then large, so that the tree is used.
  uint64_t Size() { return 1 + random_() % (random_() % 20 == 0 ? 90'000 : 300); }

  uint64_t TakeLive() {
    std::swap(live_[random_() % live_.size()], live_.back());
    const uint64_t offset = live_.back();
    live_.pop_back();
    return offset;
  }

  // Calls `allocate`, which says whether it succeeded, and `free`, twice through a full region.
  void Drive(const std::function<bool()>& allocate, const std::function<void()>& free) {
    for (int round = 0; round < 2; ++round) {
      for (int refusals = 0; refusals < 60 && !HasFailure();) {
        if (live_.empty() || random_() % 10 < 7) {
          refusals += allocate() ? 0 : 1;
        } else {
          free();
        }
      }
      while (!live_.empty() && !HasFailure()) random_() % 10 < 3 ? void(allocate()) : free();
    }
  }

  std::mt19937_64 random_{testing::Seed()};
  std::vector<uint64_t> live_;
};

void ExpectSame(const Heap& heap, const model::Model& model) {
  ASSERT_OK(heap.CheckInvariants());
  const std::vector<HeapRow> rows = heap.Layout();
  ASSERT_EQ(rows.size(), model.blocks().size());
  uint64_t left = 0;
  uint64_t free_bytes = 0;
  uint64_t run_offset = 0;
  uint64_t run_bytes = 0;
  uint64_t largest_request = 0;
  uint64_t largest_run = 0;
  auto row = rows.begin();
  for (const model::Block& block : model.blocks()) {
    ASSERT_TRUE(row->offset == block.offset() && row->size == block.size &&
                row->free == block.free && row->left_offset == left)
        << "at position " << block.position;
    left = (row++)->offset;
    if (run_bytes == 0) run_offset = block.offset();
    run_bytes = block.free ? run_bytes + block.size : 0;
    if (!block.free) continue;
    free_bytes += block.size;
    largest_run = std::max(largest_run, run_bytes);
    largest_request = std::max(largest_request, block.end() - run_offset);
  }
  const HeapStats stats = heap.Stats();
  ASSERT_EQ(stats.free_bytes, free_bytes);
  ASSERT_EQ(stats.largest_allocatable_bytes, largest_request);
  ASSERT_EQ(stats.external_fragmentation_bytes, free_bytes - largest_run);
}

TEST_P(RandomHeap, AgreesWithTheModel) {
  const HeapOptions options = Options();
  Heap heap = Heap::Create(options).value();
  model::Model model(
      {kRegionBytes, options.policy == Policy::kHeadFirst, options.head_reserve_percent});
  Drive(
      [&] {
        const uint64_t size = Size();
        const uint64_t offset = heap.Allocate(size).value_or(Extent()).offset;
        EXPECT_EQ(offset, model.Create(size, offset).value_or(0));
        ExpectSame(heap, model);
        if (offset != 0) live_.push_back(offset);
        return offset != 0;
      },
      [&] {
        const uint64_t offset = TakeLive();
        EXPECT_TRUE(heap.Free(offset) && model.Free(offset));
        ExpectSame(heap, model);
      });
  EXPECT_EQ(heap.Stats().largest_allocatable_bytes, kRegionBytes - kHeaderBytes);
}

TEST_P(RandomHeap, AlignsAndRefusesOnlyWhenNoHoleIsSureToServe) {
  Heap heap = Heap::Create(Options()).value();
  Drive(
      [&] {
        const uint64_t size = Size();
        const uint64_t alignment = uint64_t{1} << random_() % 13;
        const std::optional<Extent> block = heap.Allocate(size, alignment);
        EXPECT_OK(heap.CheckInvariants());
        if (!block) {
          EXPECT_LT(heap.Stats().largest_allocatable_bytes, RoundUp(size, 8) + alignment + 16);
          return false;
        }
        EXPECT_EQ(block->offset % alignment, 0);
        EXPECT_TRUE(block->size >= size && block->size <= RoundUp(size, 8) + 48);
        live_.push_back(block->offset);
        return true;
      },
      [&] { EXPECT_TRUE(heap.Free(TakeLive())); });
  EXPECT_EQ(heap.Stats().largest_allocatable_bytes, kRegionBytes - kHeaderBytes);
}

TEST_P(RandomHeap, ResizesInPlaceExactlyWhenTheFreeRunAfterItAllows) {
  Heap heap = Heap::Create(Options()).value();
  Drive(
      [&] {
        const std::optional<Extent> block = heap.Allocate(Size());
        if (block) live_.push_back(block->offset);
        const Extent old = *heap.Lookup(live_[random_() % live_.size()]);
        uint64_t reach = old.end();
        for (auto row = heap.Right(old.slot); row && row->free; row = heap.Right(row->slot)) {
          reach = row->end();
        }
        const uint64_t size = Size();
        const std::optional<Extent> resized = heap.Resize(old.offset, size);
        EXPECT_EQ(resized.has_value(), old.offset + size <= reach);
        EXPECT_TRUE(!resized || (resized->offset == old.offset && resized->size >= size));
        EXPECT_OK(heap.CheckInvariants());
        return block.has_value();
      },
      [&] { EXPECT_TRUE(heap.Free(TakeLive())); });
}

TEST(SpannedHeap, KeepsBlocksWithinSpansThatTouchAndSaysWhenOneEmpties) {
  Heap heap = Heap::WithoutSpans();
  EXPECT_FALSE(heap.Allocate(8));
  const std::array spans = {heap.AddSpan(1024, 1024), heap.AddSpan(2048, 1024)};
  EXPECT_FALSE(heap.Allocate(1016));
  std::vector<uint64_t> offsets;
  while (const auto block = heap.Allocate(100)) offsets.push_back(block->offset);
  std::ranges::shuffle(offsets, std::mt19937_64(testing::Seed()));
  std::vector<Heap::Span> emptied;
  for (const uint64_t offset : offsets) {
    ASSERT_OK(heap.CheckInvariants());
    if (const Heap::Span span = heap.FreeInSpan(offset).value(); span != Heap::Span())
      emptied.push_back(span);
  }
  EXPECT_THAT(emptied, ::testing::UnorderedElementsAreArray(spans));
  heap.RemoveSpan(spans[0]);
  EXPECT_EQ(heap.Allocate(1008)->offset, 2064);
  EXPECT_OK(heap.CheckInvariants());
}

INSTANTIATE_TEST_SUITE_P(, RandomHeap,
                         ::testing::Combine(::testing::Values(Policy::kHeadFirst, Policy::kClassic),
                                            ::testing::Values(0, 75, 100)),
                         [](const auto& test) {
                           const bool classic = std::get<Policy>(test.param) == Policy::kClassic;
                           return (classic ? "Classic" : "HeadFirst") +
                                  std::to_string(std::get<int>(test.param));
                         });

}  // namespace
}  // namespace headfirst
