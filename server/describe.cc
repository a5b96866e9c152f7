#include "server/describe.h"

#include <absl/strings/numbers.h>
#include <absl/strings/str_cat.h>
#include <absl/strings/str_split.h>

#include "core/status_macros.h"
#include "core/text.h"
#include "headfirst/size.h"

namespace headfirst::server {
namespace {

std::string TopHolders(const Store& store) {
  constexpr size_t kShown = 3;
  std::vector<const Owner*> holders;
  for (const auto& [id, owner] : store.owners()) {
    if (owner.bytes != 0) holders.push_back(&owner);
  }
  std::vector<const Owner*> top(std::min(kShown, holders.size()));
  std::partial_sort_copy(holders.begin(), holders.end(), top.begin(), top.end(),
                         [](const Owner* a, const Owner* b) { return a->bytes > b->bytes; });
  std::string text;
  for (const Owner* owner : top) {
    absl::StrAppend(&text, text.empty() ? "; most is held by " : ", ", NameOf(*owner), " with ",
                    FormatSize(owner->bytes));
  }
  return text;
}

// A page token is "<position>.<slot>" of the next row.
absl::StatusOr<std::optional<HeapRow>> FirstRow(const Heap& heap, const std::string& token) {
  if (token.empty()) return heap.Seek(0);
  const std::pair<absl::string_view, absl::string_view> parts =
      absl::StrSplit(token, absl::MaxSplits('.', 1));
  uint64_t position = 0;
  uint32_t slot = 0;
  if (!absl::SimpleAtoi(parts.first, &position) || !absl::SimpleAtoi(parts.second, &slot)) {
    return absl::InvalidArgumentError(absl::StrCat(
        "page_token ", Quoted(token), " is malformed: pass the last page's next_page_token"));
  }
  return heap.Seek(position, slot);
}

void Describe(const Store& store, const HeapRow& row, v1::LayoutRow& out) {
  out.set_position(row.position());
  out.set_offset(row.offset);
  out.set_left_offset(row.left_offset);
  out.set_free(row.free);
  out.set_size(row.size);
  if (row.free) return;
  const Holding& holding = store.holding(row.slot);
  out.set_id(holding.id);
  Describe(*holding.owner, *out.mutable_owner());
}

}  // namespace

void Describe(const Owner& owner, v1::Owner& out) {
  out.set_id(owner.id);
  out.set_pid(owner.pid);
  out.set_label(owner.label);
}

void Describe(const Store& store, const Extent& block, v1::Block& out) {
  const Holding& holding = store.holding(block.slot);
  out.set_offset(block.offset);
  out.set_size(block.size);
  out.set_id(holding.id);
  Describe(*holding.owner, *out.mutable_owner());
}

std::string NameOf(const Owner& owner) {
  return absl::StrCat("pid ", owner.pid, owner.label.empty() ? "" : " " + Quoted(owner.label),
                      " (owner ", owner.id, ")");
}

absl::Status NoRoom(const Store& store, uint64_t size, uint64_t alignment) {
  const HeapStats stats = store.heap().Stats();
  return absl::ResourceExhaustedError(absl::StrCat(
      "no room for ", size, " bytes",
      alignment > kGranule ? absl::StrCat(" aligned to ", alignment) : "", ": ", stats.free_bytes,
      " of ", stats.region_bytes, " bytes are free and the largest gap is ",
      stats.largest_allocatable_bytes, TopHolders(store),
      store.heap().CouldEverFit(size, alignment) ? "; free some blocks, or" : "; it can never fit:",
      " run the daemon with a larger --size"));
}

absl::Status DescribeLayout(const Store& store, const v1::GetLayoutRequest& request,
                            v1::GetLayoutResponse& page) {
  constexpr size_t kPageBytes = 3 * kMiB;  // Well below gRPC's default limit of 4 MiB.
  if (request.page_size() > kMaxPageSize) {
    return absl::InvalidArgumentError(absl::StrCat("page_size ", request.page_size(),
                                                   " is over the limit of ", kMaxPageSize,
                                                   ": ask for less, and follow next_page_token"));
  }
  size_t rows_left = request.page_size() == 0 ? kDefaultPageSize : request.page_size();
  HF_ASSIGN_OR_RETURN(std::optional<HeapRow> row, FirstRow(store.heap(), request.page_token()));
  for (size_t bytes = 0; row && rows_left > 0 && bytes < kPageBytes; --rows_left) {
    v1::LayoutRow& out = *page.add_rows();
    Describe(store, *row, out);
    bytes += out.ByteSizeLong();
    row = store.heap().Right(row->slot);
  }
  if (row) page.set_next_page_token(absl::StrCat(row->position(), ".", row->slot));
  page.set_version(store.version());
  return absl::OkStatus();
}

void DescribeState(const Store& store, v1::Stats& stats) {
  const HeapStats heap = store.heap().Stats();
  stats.set_region_bytes(heap.region_bytes);
  stats.set_used_bytes(heap.used_bytes);
  stats.set_free_bytes(heap.free_bytes);
  stats.set_overhead_bytes(heap.overhead_bytes);
  stats.set_used_blocks(heap.used_blocks);
  stats.set_free_blocks(heap.free_blocks);
  stats.set_largest_allocatable_bytes(heap.largest_allocatable_bytes);
  stats.set_external_fragmentation_bytes(heap.external_fragmentation_bytes);
  stats.set_policy(PolicyName(store.heap().options().policy));
  stats.set_head_reserve_percent(store.heap().options().head_reserve_percent);
  stats.set_owners(store.owners().size());
}

}  // namespace headfirst::server
