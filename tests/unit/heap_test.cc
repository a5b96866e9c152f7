#include "headfirst/heap.h"

#include <absl/strings/str_cat.h>

#include "tests/support/check.h"

namespace headfirst {

class HeapTestPeer {
 public:
  static internal::Chain& chain(Heap& heap) { return heap.chain_; }
  static internal::HoleIndex& holes(Heap& heap) { return heap.holes_; }
  static internal::OffsetIndex& used(Heap& heap) { return heap.used_; }
  static uint64_t& used_bytes(Heap& heap) { return heap.used_bytes_; }
};

namespace {

using absl::StatusCode;
using testing::Fails;

std::string Picture(const Heap& heap) {
  EXPECT_OK(heap.CheckInvariants());
  std::string text;
  for (const HeapRow& row : heap.Layout()) {
    absl::StrAppend(&text, text.empty() ? "" : " ", row.position(), ":", row.size,
                    row.free ? "*" : "");
  }
  return text;
}

constexpr const char* kTable1 = "0:8388584* 8388600:8388600*";

void ExpectTables(Policy policy, const char* before, const char* with_32) {
  Heap heap = Heap::Create({.policy = policy}).value();
  EXPECT_EQ(Picture(heap), kTable1);
  heap.Allocate(8);
  heap.Allocate(8);
  const uint64_t hole = heap.Allocate(128)->offset;
  heap.Allocate(16);
  EXPECT_TRUE(heap.Free(hole));
  EXPECT_EQ(Picture(heap), before);
  const uint64_t offset = heap.Allocate(32)->offset;
  EXPECT_EQ(Picture(heap), with_32);
  EXPECT_TRUE(heap.Free(offset));
  EXPECT_EQ(Picture(heap), before);
}

TEST(Heap, HeadFirstGivesTables1And2And5And7) {
  ExpectTables(Policy::kHeadFirst, "0:8 24:16776976* 16777016:16 16777048:128* 16777192:8",
               "0:8 24:16776928* 16776968:32 16777016:16 16777048:128* 16777192:8");
}

TEST(Heap, ClassicGivesTables1And3And4And6) {
  ExpectTables(Policy::kClassic, "0:8 24:8 48:128* 192:16 224:8388360* 8388600:8388600*",
               "0:8 24:8 48:32 96:80* 192:16 224:8388360* 8388600:8388600*");
}

TEST(Heap, StitchesOnlyForARequestThatItCanServe) {
  Heap heap = Heap::Create().value();
  EXPECT_EQ(heap.Stats().largest_allocatable_bytes, 16777200);
  EXPECT_EQ(heap.Stats().external_fragmentation_bytes, 0);
  for (const uint64_t size : {uint64_t{0}, uint64_t{16777201}, UINT64_MAX, UINT64_MAX - 7}) {
    EXPECT_FALSE(heap.Allocate(size));
    EXPECT_FALSE(heap.Allocate(size, 64));
  }
  EXPECT_EQ(Picture(heap), kTable1);
  EXPECT_TRUE(heap.Allocate(16777200));
  EXPECT_EQ(Picture(heap), "0:16777200");
}

TEST(Heap, FreesOnlyTheStartOfAUsedBlock) {
  Heap heap = Heap::Create().value();
  const uint64_t offset = heap.Allocate(64)->offset;
  const std::string before = Picture(heap);
  for (const uint64_t wrong : {uint64_t{0}, offset + 8, offset + 80, 16 * kMiB, UINT64_MAX}) {
    EXPECT_FALSE(heap.Free(wrong)) << wrong;
  }
  EXPECT_EQ(Picture(heap), before);
  EXPECT_TRUE(heap.Free(offset));
  EXPECT_FALSE(heap.Free(offset));
}

TEST(Heap, AFirstAlignedBlockLeavesTheRegionInOnePiece) {
  Heap heap = Heap::Create().value();
  EXPECT_EQ(heap.Allocate(100, 64)->offset, 64);
  EXPECT_EQ(Picture(heap), "0:32* 48:104 168:16777032*");
}

TEST(Heap, HandlesBlocksBeyond32Bits) {
  Heap heap = Heap::Create({.region_bytes = 64 * kGiB}).value();
  EXPECT_EQ(heap.Allocate(40 * kGiB)->offset, 24 * kGiB);
  EXPECT_EQ(heap.Stats().used_bytes, 40 * kGiB);
  EXPECT_TRUE(heap.Free(24 * kGiB));
  EXPECT_EQ(Picture(heap), "0:68719476720*");
}

TEST(Heap, SeeksPastAPositionThatNoLongerStartsABlock) {
  Heap heap = Heap::Create({.policy = Policy::kClassic}).value();
  heap.Allocate(8);
  const Extent gone = *heap.Allocate(8);
  const Extent next = *heap.Allocate(8);
  EXPECT_EQ(heap.Seek(gone.position(), gone.slot)->offset, gone.offset);
  heap.Free(16);
  heap.Free(gone.offset);
  EXPECT_EQ(heap.Seek(gone.position(), gone.slot)->offset, next.offset);
  EXPECT_FALSE(heap.Seek(16 * kMiB, UINT32_MAX));
}

TEST(Heap, RefusesOptionsOutOfRange) {
  for (const uint64_t bytes : {uint64_t{0}, uint64_t{1001}, kMaxRegionBytes + 8}) {
    EXPECT_TRUE(Fails(Heap::Create({bytes}), StatusCode::kInvalidArgument, "multiple of 8"));
  }
  EXPECT_TRUE(Fails(Heap::Create({.head_reserve_percent = 101}), StatusCode::kInvalidArgument));
  EXPECT_EQ(Picture(Heap::Create({kMinRegionBytes}).value()), "0:8* 24:24*");
}

TEST(Heap, TheCheckerFiresOnEachKindOfCorruption) {
  using Peer = HeapTestPeer;
  Heap sound = Heap::Create({.policy = Policy::kClassic}).value();
  const Extent a = *sound.Allocate(64);
  const Extent b = *sound.Allocate(64);
  const Extent hole = *sound.Allocate(64);
  sound.Allocate(64);
  sound.Free(hole.offset);
  ASSERT_OK(sound.CheckInvariants());

  const std::vector<std::function<void(Heap&)>> corruptions = {
      [&](Heap& heap) { Peer::chain(heap)[b.slot].left = hole.slot; },
      [&](Heap& heap) { Peer::chain(heap)[a.slot].size += 8; },
      [&](Heap& heap) { Peer::chain(heap)[a.slot].size += 1; },
      [&](Heap& heap) { Peer::holes(heap).Insert(Peer::chain(heap), b.slot); },
      [&](Heap& heap) { Peer::chain(heap)[hole.slot].prev = a.slot; },
      [&](Heap& heap) { Peer::used(heap).Remove(Peer::chain(heap), a.offset); },
      [&](Heap& heap) { Peer::used_bytes(heap) -= 8; },
  };
  for (size_t i = 0; i < corruptions.size(); ++i) {
    Heap heap = sound;
    corruptions[i](heap);
    EXPECT_TRUE(Fails(heap.CheckInvariants(), StatusCode::kInternal,
                      absl::StrCat("invariant ", i + 1, " ")));
  }
}

}  // namespace
}  // namespace headfirst
