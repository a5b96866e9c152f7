#include "headfirst/internal/quick_fit.h"

#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <limits>
#include <numeric>

namespace headfirst::internal {
namespace {

// Longer runs save calls to the heap, but one live object keeps its whole run from other sizes.
constexpr uint64_t kLongestRunBytes = 4 * kKiB;
constexpr uint64_t kShortestRunBytes = 256;

}  // namespace

uint64_t QuickFit::SpanBytesFor(uint64_t size, uint64_t alignment) {
  const uint64_t slack = alignment > kBlockAlignment ? alignment + kHeaderBytes : 0;
  return kBlockAlignment - kGranule + kHeaderBytes + RoundUp(size, kBlockAlignment) + slack;
}

uint64_t QuickFit::Allocate(uint64_t size, uint64_t alignment) {
  alignment = std::max(alignment, kGranule);
  size = Padded(size, alignment);
  const auto attempt = [&] {
    if (size > kLargestListed) {
      const uint64_t recent = alignment <= kBlockAlignment ? ReuseRecent(size) : 0;
      return recent != 0 ? recent : AllocateLarge(size, alignment);
    }
    const uint64_t granules = RoundUp(size, kGranule) / kGranule;
    const std::vector<Listed>& list = lists_[granules];
    const bool ready = !list.empty() && (list.back().offset() & (alignment - 1)) == 0;
    return ready || ListNewRun(granules, alignment) ? Reuse(size, alignment) : 0;
  };
  if (const uint64_t offset = attempt()) return offset;
  if (FreeRecent()) {
    if (const uint64_t offset = attempt()) return offset;
  }
  if (!WorthFlushing()) return 0;
  Flush();
  return attempt();
}

// The heap cuts only at the sums and differences of spans' bounds, headers, sizes and alignments.
std::optional<Extent> QuickFit::AllocateBlock(uint64_t size, uint64_t alignment) {
  static_assert(kHeaderBytes % kBlockAlignment == 0);
  return heap_.Allocate(RoundUp(size, kBlockAlignment),
                        alignment > kBlockAlignment ? alignment : kGranule);
}

uint64_t QuickFit::ReuseRecent(uint64_t size) {
  if (size <= kLargestListed || size > RecentBlocks::kLargest) return 0;
  const uint64_t granules = RoundUp(size, kGranule) / kGranule;
  const RecentBlocks::Block block = recent_.Take(granules * kGranule);
  if (block.size == 0) return 0;
  EntryAt(block.offset).tag = TagOf(block.offset);
  OwnGranules(block.offset) = static_cast<uint16_t>(granules);
  live_granules_[block.span] += granules;
  return block.offset;
}

uint64_t QuickFit::AllocateLarge(uint64_t size, uint64_t alignment) {
  const std::optional<Extent> block = AllocateBlock(size, alignment);
  if (!block) return 0;
  const bool middling = block->size <= RecentBlocks::kLargest && alignment <= kBlockAlignment;
  const uint64_t granules = (middling ? RoundUp(size, kGranule) : block->size) / kGranule;
  const Span span = FindSpan(block->offset);
  EntryAt(block->offset) = {TagOf(block->offset), 0, span};
  OwnGranules(block->offset) = static_cast<uint16_t>(middling ? granules : 0);
  BlockGranules(block->offset) = static_cast<uint16_t>(middling ? block->size / kGranule : 0);
  live_granules_[span] += granules;
  return block->offset;
}

QuickFit::Freed QuickFit::FreeLarge(uint64_t offset) {
  Entry& entry = EntryAt(offset);
  const Span span = entry.span;
  const uint64_t own = OwnGranules(offset);
  const uint64_t granules = own != 0 ? own : heap_.Lookup(offset)->size / kGranule;
  if (own == 0 || !recent_.Keep({offset, BlockGranules(offset) * uint32_t{kGranule}, span}))
    heap_.Free(offset);
  entry.tag = Tag::kNotLive;
  return (live_granules_[span] -= granules) == 0 ? Freed::kLastOfSpan : Freed::kObject;
}

bool QuickFit::FreeRecent() {
  return recent_.RemoveIf([&](const RecentBlocks::Block& block) {
    heap_.Free(block.offset);
    return true;
  });
}

// A run adds a half to its size class, so that a rare size takes little room.
bool QuickFit::ListNewRun(uint64_t granules, uint64_t alignment) {
  SizeClass& size_class = classes_[granules];
  const uint64_t stride = Stride(granules);
  const uint64_t bytes =
      std::clamp(size_class.objects / 2 * stride, kShortestRunBytes, kLongestRunBytes);
  uint64_t objects = std::max<uint64_t>(bytes / stride, 1);
  if ((stride & (alignment - 1)) != 0) objects = 1;
  std::optional<Extent> run;
  while (!(run = AllocateBlock((objects - 1) * stride + granules * kGranule, alignment))) {
    if (objects == 1) return false;
    objects = (objects + 3) / 4;
  }
  size_class.runs.push_back({run->offset, objects});
  size_class.objects += objects;
  const Entry entry = {Tag::kNotLive, static_cast<uint8_t>(granules), FindSpan(run->offset)};
  std::vector<Listed>& list = lists_[granules];
  list.resize(list.size() + objects);
  uint64_t offset = run->offset;
  for (auto object = list.rbegin(); objects-- != 0; offset += stride) {
    EntryAt(offset) = entry;
    *object++ = {offset, entry.span};
  }
  return true;
}

QuickFit::Span QuickFit::FindSpan(uint64_t offset) {
  if (!spans_[recent_span_].Contains(offset)) {
    const auto span =
        std::ranges::find_if(spans_, [&](const Bounds& bounds) { return bounds.Contains(offset); });
    recent_span_ = static_cast<Span>(span - spans_.begin());
  }
  return recent_span_;
}

uint64_t QuickFit::ListedBytes() const {
  uint64_t bytes = 0;
  for (size_t granules = 1; granules < lists_.size(); ++granules) {
    bytes += lists_[granules].size() * Stride(granules);
  }
  return bytes;
}

// A flush may read every run, so the lists must have grown in proportion since the last one.
bool QuickFit::WorthFlushing() {
  const uint64_t listed = ListedBytes();
  unflushed_bytes_ = std::min(unflushed_bytes_, listed);
  return listed - unflushed_bytes_ > heap_.used_bytes() / 32;
}

bool QuickFit::HasLiveObject(const Run& run, uint64_t stride) const {
  for (uint64_t i = 0; i < run.objects; ++i) {
    if (EntryAt(run.offset + i * stride).tag != Tag::kNotLive) return true;
  }
  return false;
}

void QuickFit::Flush() {
  FreeRecent();
  for (size_t granules = 1; granules < lists_.size(); ++granules) {
    if (lists_[granules].empty()) continue;
    const uint64_t stride = Stride(granules);
    const size_t freed = std::erase_if(classes_[granules].runs, [&](const Run& run) {
      if (HasLiveObject(run, stride)) return false;
      for (uint64_t i = 0; i < run.objects; ++i) EntryAt(run.offset + i * stride).granules = 0;
      classes_[granules].objects -= run.objects;
      heap_.Free(run.offset);
      return true;
    });
    if (freed == 0) continue;
    std::erase_if(lists_[granules],
                  [&](Listed object) { return EntryAt(object.offset()).granules == 0; });
  }
  unflushed_bytes_ = ListedBytes();
}

// REQUIRES: IsEmpty(span).
void QuickFit::ForgetFreedObjects(Span span) {
  recent_.RemoveIf([&](const RecentBlocks::Block& block) { return block.span == span; });
  const Bounds bounds = spans_[span];
  for (size_t granules = 1; granules < lists_.size(); ++granules) {
    if (lists_[granules].empty()) continue;
    const size_t runs = std::erase_if(classes_[granules].runs, [&](const Run& run) {
      if (!bounds.Contains(run.offset)) return false;
      classes_[granules].objects -= run.objects;
      return true;
    });
    if (runs != 0) std::erase_if(lists_[granules], [&](Listed one) { return one.span() == span; });
  }
}

absl::StatusOr<QuickFit::Span> QuickFit::AddSpan(uint64_t position, uint64_t bytes) {
  if (table_ == nullptr) {
    const size_t table_bytes = (region_bytes_ / kBytesPerEntry + 1) * sizeof(Entry);
    void* table =
        mmap(nullptr, table_bytes, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (table == MAP_FAILED) {
      return absl::ResourceExhaustedError(
          "the arena cannot map its side table, a quarter of the region's size: raise ulimit -v, "
          "or run the daemon with a smaller --size or --max-size");
    }
    madvise(table, table_bytes, MADV_NOHUGEPAGE);  // A small arena must stay small.
    // Only the spans' entries become writable, since mlockall gives memory to all that is.
    mprotect(table, table_bytes, PROT_READ);
    table_ = {static_cast<Entry*>(table), Unmap{table_bytes}};
    covered_bytes_ = region_bytes_;
  }
  if (!MakeWritable({position, bytes})) {
    return absl::ResourceExhaustedError(
        "the arena has no memory for its side table: raise ulimit -d, or vm.max_map_count");
  }
  const auto span =
      static_cast<size_t>(std::ranges::find(spans_, 0u, &Bounds::bytes) - spans_.begin());
  if (span > std::numeric_limits<Span>::max()) {
    return absl::ResourceExhaustedError("the arena has too many blocks: raise first_block_bytes");
  }
  if (span == spans_.size()) {
    spans_.emplace_back();
    live_granules_.push_back(0);
  }
  const uint64_t begin = RoundUp(position, kBlockAlignment);
  const uint64_t end = RoundDown(position + bytes, kBlockAlignment);
  spans_[span] = {begin, end - begin, heap_.AddSpan(begin, end - begin)};
  return static_cast<Span>(span);
}

// In whole steps, so that the table stays a few mappings.
bool QuickFit::MakeWritable(const Bounds& bounds) {
  constexpr uint64_t kStep = 256 * kKiB;
  const uint64_t begin = RoundDown(bounds.position / kBytesPerEntry * sizeof(Entry), kStep);
  const uint64_t entries = (bounds.position + bounds.bytes) / kBytesPerEntry + 1;
  const uint64_t end =
      std::min(RoundUp(entries * sizeof(Entry), kStep), table_.get_deleter().bytes);
  return mprotect(&table_[begin / sizeof(Entry)], end - begin, PROT_READ | PROT_WRITE) == 0;
}

void QuickFit::RemoveSpan(Span span) {
  Bounds& bounds = spans_[span];
  if (!heap_.IsEmpty(bounds.in_heap)) ForgetFreedObjects(span);
  heap_.RemoveSpan(bounds.in_heap);
  DiscardEntries(bounds);
  bounds = {};
}

// Gives the kernel the table's pages that describe this span alone. A span may come and go often,
// so a few pages are not worth the call and the faults.
void QuickFit::DiscardEntries(const Bounds& bounds) {
  constexpr uint64_t kWorthDiscarding = 2 * kMiB;
  const auto page = static_cast<uint64_t>(getpagesize());
  const uint64_t begin = RoundUp((bounds.position / kBytesPerEntry + 1) * sizeof(Entry), page);
  const uint64_t end =
      RoundDown((bounds.position + bounds.bytes) / kBytesPerEntry * sizeof(Entry), page);
  if (end < begin + kWorthDiscarding) return;
  madvise(&table_[begin / sizeof(Entry)], end - begin, MADV_DONTNEED);
}

uint64_t QuickFit::used_bytes() const {
  return std::reduce(live_granules_.begin(), live_granules_.end()) * kGranule;
}

void QuickFit::Unmap::operator()(Entry* table) const { munmap(table, bytes); }

}  // namespace headfirst::internal
