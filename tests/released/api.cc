// Uses every public C++ name, argument and default of release 0.1.0. Never edit it to suit a
// change: if it fails, so do users' programs. It needs a fresh daemon with default flags in
// $HEADFIRST_DIR.
#include <unistd.h>

#include <cstdio>
#include <cstdlib>
#include <fstream>
#include <utility>

#include <headfirst/arena.h>
#include <headfirst/block.h>
#include <headfirst/client.h>
#include <headfirst/heap.h>
#include <headfirst/inspection.h>
#include <headfirst/limits.h>
#include <headfirst/size.h>

namespace hf = headfirst;

namespace {

void Expect(bool holds, int line, const char* text) {
  if (holds) return;
  std::fprintf(stderr, "api.cc:%d: this no longer holds: %s\n", line, text);
  std::_Exit(1);
}
#define EXPECT(...) Expect(static_cast<bool>(__VA_ARGS__), __LINE__, #__VA_ARGS__)

// Whether the fields or results all have exactly the type T.
template <typename T, typename... Values>
constexpr bool Are(const Values&...) {
  return (std::is_same_v<T, Values> && ...);
}

std::string Dir() {
  const char* const dir = std::getenv("HEADFIRST_DIR");
  return dir != nullptr ? dir : "";
}

bool IsAligned(const void* address, uint64_t alignment) {
  return reinterpret_cast<uintptr_t>(address) % alignment == 0;
}

static_assert(hf::kKiB == 1 << 10 && hf::kMiB == 1 << 20 && hf::kGiB == 1 << 30);
static_assert(hf::kDefaultRegionBytes == 16 << 20 && hf::kDefaultPageSize == 10'000);
static_assert(hf::kHeaderBytes == 16 && hf::kGranule == 8);
static_assert(hf::RoundUp(9, 8) == 16 && hf::RoundDown(9, 8) == 8);
// A limit may be relaxed.
static_assert(hf::kMinRegionBytes <= 64 && hf::kMaxRegionBytes >= 1024 * hf::kGiB);
static_assert(hf::kMaxAlignment >= 2 * hf::kMiB && hf::kMaxLabelBytes >= 128);
static_assert(hf::kMaxNameBytes >= 255 && hf::kMaxMetadataBytes >= 4096 && hf::kMaxOwners >= 8192);
static_assert(hf::kMaxNames >= 262'144 && hf::kMaxReferences >= 1'048'576);
static_assert(hf::kMaxWaitingCalls >= 8192 && hf::kMaxBatchItems >= 65'536);
static_assert(hf::kMaxListedDamage >= 1000 && hf::kMaxPageSize >= 100'000);
static_assert(hf::kMaxConnections >= 16'384 && hf::kMaxHttpConnections >= 64);
static_assert(hf::kMaxCallsPerConnection >= 1024 && hf::kMaxOpenCalls >= 32'768);
static_assert(hf::kMaxUnreadReplyBytes >= 64 * hf::kMiB && hf::kMaxTransportBytes >= hf::kGiB);

static_assert(std::is_copy_constructible_v<hf::Client> && std::is_copy_assignable_v<hf::Client>);
static_assert(std::is_copy_constructible_v<hf::Heap> && std::is_move_assignable_v<hf::Heap>);
static_assert(std::is_nothrow_move_constructible_v<hf::Block>);
static_assert(std::is_nothrow_move_assignable_v<hf::Block>);
static_assert(std::is_trivially_copyable_v<hf::Receipt> && std::is_trivially_copyable_v<hf::Loan>);

void Defaults() {
  const hf::ClientOptions client;
  EXPECT(client.dir.empty() && client.label.empty() && client.timeout == absl::Seconds(30));
  EXPECT(client.wait_for_daemon == absl::ZeroDuration() && !client.interrupted);
  EXPECT(client.poll == absl::Microseconds(200));
  EXPECT(hf::AllocateOptions().alignment == 8 && hf::AllocateOptions().wait == absl::Seconds(0));
  EXPECT(hf::OpenOptions().wait == absl::ZeroDuration() && !hf::OpenOptions().take);
  EXPECT(!hf::PublishOptions().keep && hf::PublishOptions().metadata.empty());
  EXPECT(hf::Recipient().pid == 0 && hf::Recipient().owner_id == 0);
  EXPECT(hf::ArenaOptions().first_block_bytes == 65'536 && !hf::ArenaOptions().spare_bytes);
  const hf::HeapOptions heap;
  EXPECT(heap.region_bytes == 16 << 20 && heap.policy == hf::Policy::kHeadFirst);
  EXPECT(heap.head_reserve_percent == 75);
}

// Programs also fill these by position, so a new field goes at the end.
void FieldOrder() {
  const hf::ClientOptions client{
      "d", "l", absl::Seconds(1), absl::Seconds(2), absl::Seconds(3), [] { return true; }};
  EXPECT(client.dir == "d" && client.label == "l" && client.timeout == absl::Seconds(1));
  EXPECT(client.wait_for_daemon == absl::Seconds(2) && client.poll == absl::Seconds(3));
  EXPECT(client.interrupted());
  EXPECT(hf::AllocateOptions{64, absl::Seconds(1)}.alignment == 64);
  EXPECT(hf::OpenOptions{absl::Seconds(1), true}.take && hf::PublishOptions{true, "m"}.keep);
  EXPECT(hf::Recipient{1, 2}.pid == 1 && hf::Recipient{1, 2}.owner_id == 2);
  EXPECT(hf::ArenaOptions{1, 2}.first_block_bytes == 1 && hf::ArenaOptions{1, 2}.spare_bytes == 2U);
  EXPECT(hf::HeapOptions{64, hf::Policy::kClassic, 5}.head_reserve_percent == 5);
  const hf::Receipt receipt{1, 2, 3};
  EXPECT(receipt.offset == 1 && receipt.id == 2 && receipt.length == 3);
  const hf::Loan loan{1, 2, 3, 4};
  EXPECT(loan.offset == 1 && loan.length == 2 && loan.lender_id == 3 && loan.ticket == 4);
  const hf::Extent extent{24, 8, 3};
  EXPECT(extent.offset == 24 && extent.size == 8 && extent.slot == 3);
  EXPECT(extent.position() == 8 && extent.end() == 32);
}

void Sizes() {
  EXPECT(hf::ParseSize("16M").value() == 16 << 20 && hf::ParseSize("1.5 KiB").value() == 1536);
  EXPECT(hf::ParseSize("16mb").value() == 16 << 20 && !hf::ParseSize("lots").ok());
  EXPECT(hf::FormatSize(72) == "72 B" && hf::FormatSize(1536) == "1.5 KiB");
  EXPECT(hf::CheckAlignment(0).ok() && absl::IsInvalidArgument(hf::CheckAlignment(3)));
  EXPECT(std::string(hf::PolicyName(hf::Policy::kHeadFirst)) == "head-first");
  EXPECT(std::string(hf::PolicyName(hf::Policy::kClassic)) == "classic");
}

void Heaps() {
  EXPECT(hf::Heap::Create().value().options().region_bytes == 16 << 20);
  const hf::HeapOptions options = {
      .region_bytes = 4096, .policy = hf::Policy::kClassic, .head_reserve_percent = 0};
  hf::Heap heap = hf::Heap::Create(options).value();
  EXPECT(heap.HasSeam() && heap.CouldEverFit(1024, 8) && !heap.CouldEverFit(8192, 8));
  const hf::Extent first = heap.Allocate(100).value();
  EXPECT(first.offset == 16 && first.size == 104 && !heap.Allocate(8192));
  EXPECT(heap.used_bytes() == 104 && heap.footprint_bytes() == 120 && first.slot < heap.slots());
  EXPECT(heap.Lookup(16).value().slot == first.slot && heap.At(first.slot).offset == 16);
  const hf::HeapRow right = heap.Right(first.slot).value();
  EXPECT(right.free && right.left_offset == 16 && right.position() == first.end());
  EXPECT(heap.Left(right.slot).value().offset == 16 && !heap.LeftIsFree(right.slot));
  EXPECT(!heap.Row(first.slot).value().free && heap.Layout().size() == 3);
  EXPECT(heap.Seek(0).value().offset == 16 && heap.Seek(120, right.slot).value().offset == 136);
  const hf::HeapStats stats = heap.Stats();
  EXPECT(stats.region_bytes == 4096 && stats.used_bytes == 104 && stats.overhead_bytes == 48);
  EXPECT(stats.free_bytes == 3944 && stats.used_blocks == 1 && stats.free_blocks == 2);
  EXPECT(stats.largest_allocatable_bytes == 3960 && stats.external_fragmentation_bytes == 0);

  std::vector<hf::Extent> used = {first};
  EXPECT(hf::Heap::Restore(options, used, heap.HasSeam()).value().used_bytes() == 104);
  EXPECT(heap.Resize(16, 200).value().size == 200);
  EXPECT(heap.Allocate(8, 256).value().offset % 256 == 0);
  EXPECT(heap.Free(16) != 0 && heap.Free(16) == 0 && heap.CheckInvariants().ok());

  hf::Heap spans = hf::Heap::WithoutSpans();
  const hf::Heap::Span span = spans.AddSpan(1024, 1024);
  const uint64_t offset = spans.Allocate(8).value().offset;
  EXPECT(!spans.IsEmpty(span) && spans.FreeInSpan(offset) == span && spans.IsEmpty(span));
  spans.RemoveSpan(span);
  EXPECT(!spans.Allocate(8));
}

void Inspection(const hf::Client& client) {
  const hf::Owner self = client.Identify().value();
  EXPECT(self.id != 0 && self.pid == static_cast<uint32_t>(getpid()) && self.attached);
  EXPECT(self.label == "released_api" && Are<uint32_t>(self.pid) && Are<uint64_t>(self.id));
  hf::Block block = client.Allocate(100).value();
  EXPECT(block.Publish("seen").ok());

  const hf::Stats s = client.GetStats().value();
  EXPECT(s.region_bytes == 16 << 20 && s.used_bytes == 104 && s.peak_used_bytes == 104);
  EXPECT(s.used_bytes + s.free_bytes + s.overhead_bytes == s.region_bytes && s.used_blocks == 1);
  EXPECT(s.free_blocks == 1 && s.largest_allocatable_bytes == s.free_bytes);
  EXPECT(s.external_fragmentation_bytes == 0);
  EXPECT(s.policy == "head-first" && s.head_reserve_percent == 75 && s.quota_bytes == 0);
  EXPECT(s.owners == 1 && s.published_names == 1 && s.open_references + s.waiting_calls == 0);
  EXPECT(s.ledger_bytes > 0 && s.allocations == 1 && s.refusals + s.frees == 0);
  EXPECT(s.unallocated_frees + s.segfaults + s.damaged_headers == 0);
  EXPECT(s.reclaimed_owners + s.reclaimed_blocks == 0);

  const std::vector<hf::LayoutRow> rows = client.GetLayout().value();
  const hf::LayoutRow& row = rows.at(0);
  EXPECT(row.offset == block.offset() && row.position == row.offset - 16 && row.left_offset == 0);
  EXPECT(!row.free && row.size == 104 && row.owner.value().id == self.id && row.id == block.id());
  EXPECT(row.name == "seen" && row.readers == 0 && rows.at(1).free && !rows[1].owner);

  const hf::OwnerUsage usage = client.ListOwners().value().at(0);
  EXPECT(usage.owner.id == self.id && usage.blocks == 1 && usage.bytes == 104);
  EXPECT(usage.references == 0 && client.Verify().value().ok);

  // An overrun, through the file so that no memory checker objects.
  std::fstream region(Dir() + "/region", std::ios::in | std::ios::out);
  EXPECT(region.seekp(static_cast<std::streamoff>(block.offset() + block.size())) << "overrun!");
  region.close();
  const hf::Verdict verdict = client.Verify().value();
  const hf::Damage damage = verdict.damaged.at(0);
  EXPECT(!verdict.ok && verdict.damaged_count == 1 && damage.offset == block.offset());
  EXPECT(damage.position == block.offset() + 104 && damage.owner.value().id == self.id);
  EXPECT(block.Free().ok());
}

void Blocks(const hf::Client& client) {
  hf::Block block;
  EXPECT(!block && !block.owned() && block.data() == nullptr && block.length() == 0);
  block = client.Allocate(20).value();
  EXPECT(block && block.owned() && !block.inherited() && block.metadata().empty());
  EXPECT(block.length() == 20 && block.size() >= 20 && block.id() != 0);
  EXPECT(Are<uint64_t>(block.length(), block.size(), block.offset(), block.id()));
  const std::span<std::byte> region = client.region();
  EXPECT(region.size() == 16 << 20 && block.data() == &region[block.offset()]);
  const std::span<int32_t> numbers = block.as<int32_t>();
  numbers[4] = 7;
  EXPECT(numbers.size() == 5 && block.Resize(4000).ok() && block.as<int32_t>()[4] == 7);
  hf::Block moved(std::move(block));
  EXPECT(moved.length() == 4000 && moved.Free().ok() && !moved);

  block = client.Allocate(8, {.alignment = 4096, .wait = absl::Seconds(1)}).value();
  EXPECT(IsAligned(block.data(), 4096) && client.Allocate(0).ok());
  EXPECT(absl::IsResourceExhausted(client.Allocate(hf::kGiB).status()));
}

void Batches(const hf::Client& client) {
  const std::vector<uint64_t> sizes = {8, 16};
  std::vector<hf::Block> blocks = client.AllocateMany(sizes).value();
  hf::BatchResult result = client.Batch(blocks, sizes).value();
  EXPECT(result.freed.size() == 2 && result.freed[1].ok() && !blocks[1]);
  EXPECT(result.blocks.at(1).value().length() == 16);
  EXPECT(IsAligned(client.Batch({}, sizes, 512).value().blocks.at(1).value().data(), 512));
  blocks = client.AllocateMany(sizes, 512).value();
  EXPECT(IsAligned(blocks.at(1).data(), 512) && client.FreeMany(blocks).ok() && !blocks[0]);
}

void Sharing(const hf::Client& client, const hf::Client& other) {
  hf::Block block = client.Allocate(8).value();
  block.as<int64_t>()[0] = 42;
  EXPECT(block.Publish("name").ok() && block.owned());
  const hf::Block reader = other.Open("name").value();
  EXPECT(!reader.owned() && reader.as<int64_t>()[0] == 42);
  EXPECT(reader.Reopen().value().id() == block.id() && client.Unpublish("name").ok());
  EXPECT(absl::IsNotFound(other.Open("name").status()));
  EXPECT(absl::IsDeadlineExceeded(other.Open("name", {.wait = absl::Milliseconds(5)}).status()));

  const hf::Loan loan = std::as_const(block).Lend().value();
  const hf::Block borrowed = other.Borrow(loan).value();
  EXPECT(borrowed.id() == block.id() && absl::IsNotFound(other.Borrow(loan).status()));
  EXPECT(client.CancelLoans().ok());

  block = client.Allocate(8).value();
  EXPECT(block.Publish("kept", {.keep = true, .metadata = "f8"}).ok() && !block.owned());
  EXPECT(block.Free().ok() && other.Open("kept").value().metadata() == "f8");
  block = other.Open("kept", {.wait = absl::Seconds(1), .take = true}).value();
  EXPECT(block.owned());

  const hf::Receipt receipt =
      block.Transfer({.pid = 0, .owner_id = client.Identify().value().id}).value();
  EXPECT(!block && receipt.length == 8 && client.Adopt(receipt).value().owned());
}

void Arenas(const hf::Client& client) {
  hf::Arena arena(client);
  void* const object = arena.Allocate(24).value();
  EXPECT(&client.region()[arena.OffsetOf(object)] == object && arena.used_bytes() >= 24);
  EXPECT(arena.held_bytes() >= 65'536 && arena.Free(object).ok());
  EXPECT(absl::IsNotFound(arena.Free(object)) && arena.used_bytes() == 0);
  arena.Trim();
  EXPECT(arena.held_bytes() == 0 && IsAligned(arena.Allocate(8, 256).value(), 256));

  hf::Arena large(client, {.first_block_bytes = hf::kMiB, .spare_bytes = 0});
  std::pmr::memory_resource* const resource = &large;
  const std::pmr::vector<int> numbers(100, 7, resource);
  EXPECT(large.used_bytes() >= 400 && large.held_bytes() >= hf::kMiB && !resource->is_equal(arena));
}

}  // namespace

int main() {
  Defaults();
  FieldOrder();
  Sizes();
  Heaps();

  const hf::Client client = hf::Client::Connect().value();
  Inspection(client);
  Blocks(client);
  Batches(client);
  Arenas(client);

  bool interrupt = false;
  const hf::Client other = hf::Client::Connect({.dir = Dir(),
                                                .label = "other",
                                                .timeout = absl::Seconds(60),
                                                .wait_for_daemon = absl::Seconds(1),
                                                .poll = absl::ZeroDuration(),
                                                .interrupted = [&] { return interrupt; }})
                               .value();
  EXPECT(other.Identify().value().label == "other");
  Sharing(client, other);
  EXPECT(absl::IsUnavailable(hf::Client::Connect({.dir = Dir() + "-none"}).status()));
  interrupt = true;
  EXPECT(absl::IsCancelled(other.Open("never", {.wait = absl::Seconds(60)}).status()));
  std::puts("every released name works");
}
