#include "server/rules/describe.h"

#include <cmath>

#include <absl/strings/numbers.h>
#include <absl/strings/str_cat.h>
#include <absl/strings/str_split.h>

#include "core/support/simulation_state.h"
#include "core/support/status_macros.h"
#include "core/support/text.h"
#include "headfirst/size.h"
#include "server/system/process_limits.h"

namespace headfirst::server {
namespace {

std::string TopHolders(const Store& store) {
  constexpr size_t kShown = 3;
  std::vector<const Owner*> holders;
  uint64_t unowned = store.heap().used_bytes();
  for (const auto& [id, owner] : store.owners().all()) {
    unowned -= owner.bytes;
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
  if (unowned != 0)
    absl::StrAppend(&text, "; ", FormatSize(unowned),
                    " is kept, still open, queued, held by a forked child, or on a loan that "
                    "nobody has claimed");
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
  if (holding.owner != nullptr) Describe(*holding.owner, *out.mutable_owner());
  if (const Share* share = store.share(row.slot)) {
    out.set_name(share->name);
    out.set_readers(share->readers);
  }
}

std::string Occupancy(const Store& store) {
  const HeapStats stats = store.heap().Stats();
  return absl::StrCat(stats.free_bytes, " of ", stats.region_bytes,
                      " bytes are free and the largest gap is ", stats.largest_allocatable_bytes,
                      TopHolders(store));
}

}  // namespace

void Describe(const Owner& owner, v1::Owner& out) {
  out.set_id(owner.id);
  out.set_pid(owner.pid);
  out.set_label(owner.label);
  out.set_attached(owner.attached());
}

void Describe(const Owner& owner, v1::OwnerUsage& out) {
  Describe(owner, *out.mutable_owner());
  out.set_blocks(owner.blocks);
  out.set_bytes(owner.bytes);
  out.set_references(owner.references.size());
}

void Describe(const Store& store, const Extent& block, v1::Block& out) {
  const Holding& holding = store.holding(block.slot);
  out.set_offset(block.offset);
  out.set_size(block.size);
  out.set_id(holding.id);
  if (holding.owner != nullptr) Describe(*holding.owner, *out.mutable_owner());
}

void ListOwner(const Store& store, uint64_t id,
               google::protobuf::RepeatedPtrField<v1::Owner>& list) {
  constexpr int kMostListed = 64;
  const Owner* owner = store.owners().Find(id);
  if (owner != nullptr && list.size() < kMostListed) Describe(*owner, *list.Add());
}

std::optional<v1::SimulationInfo> DescribeSimulation(const Store& store) {
  const std::optional<uint32_t> slot = store.names().Find(simulation::kStateName);
  if (!slot || store.bytes(*slot).size() < sizeof(simulation::State) ||
      store.heap().At(*slot).offset % alignof(simulation::State) != 0)
    return std::nullopt;
  const auto& state = *reinterpret_cast<const simulation::State*>(store.bytes(*slot).data());
  v1::SimulationInfo info;
  if (const auto phase = static_cast<int>(state.phase.load());
      v1::SimulationInfo::Phase_IsValid(phase))
    info.set_phase(static_cast<v1::SimulationInfo::Phase>(phase));
  info.set_attempt(state.attempt);
  info.set_step(state.step);
  info.set_saved_step(state.saved_step);
  info.set_checkpoint_step(std::max<uint64_t>(state.newest.load().step, info.saved_step()));
  // The ranks update the rate only while they go on, so a long silence lowers it here.
  const double silence = (static_cast<double>(simulation::CoarseNanoseconds()) -
                          static_cast<double>(state.step_ended_at)) /
                         1e9;
  const double rate = state.steps_per_second;
  if (info.phase() != v1::SimulationInfo::FINISHED && std::isfinite(rate) && rate > 0)
    info.set_steps_per_second(silence > 1 ? std::min(rate, 1 / silence) : rate);
  return info;
}

absl::Status NoRoom(const Store& store, uint64_t size, uint64_t alignment) {
  const Region& region = store.region();
  return absl::ResourceExhaustedError(absl::StrCat(
      "no room for ", size, " bytes",
      alignment > kGranule ? absl::StrCat(" aligned to ", alignment) : "", ": ", Occupancy(store),
      store.heap().CouldEverFit(size, alignment) ? "; free some blocks, or" : "; it can never fit:",
      " run the daemon with a larger ",
      region.sparse() ? WhatEnlargesRegion(region.fd(), region.size())
                      : "--size, or with --size auto"));
}

absl::Status OverQuota(const Store& store, const Owner& owner, uint64_t size, uint64_t quota) {
  return absl::ResourceExhaustedError(absl::StrCat(
      size, " more bytes would put ", NameOf(owner), " over its quota of ", quota,
      ", of which it holds ", owner.bytes,
      owner.queued_bytes == 0 ? "" : absl::StrCat(" and has ", owner.queued_bytes, " in queues"),
      " (", Occupancy(store), "); free some blocks, or run the daemon with a larger --quota"));
}

absl::Status NoSuchBlock(uint64_t offset, uint64_t id) {
  return absl::NotFoundError(absl::StrCat("no block", id == 0 ? "" : absl::StrCat(" with id ", id),
                                          " starts at offset ", offset, ": was it freed?"));
}

absl::Status UnknownOwner() {
  return absl::UnauthenticatedError(
      "the daemon does not know this owner: it was released, or the daemon started over with a "
      "new region; its blocks are gone, so connect again");
}

absl::Status NeedsAdmin(const char* what) {
  return absl::PermissionDeniedError(
      absl::StrCat(what, " needs `authorization: Bearer <the content of admin.token>`"));
}

absl::Status CheckSize(uint64_t size) {
  if (size != 0) return absl::OkStatus();
  return absl::InvalidArgumentError("size is 0: ask for at least 1 byte");
}

absl::Status CheckName(const std::string& name) {
  if (name.empty()) return absl::InvalidArgumentError("name is empty: give one");
  return CheckLength("name", name.size(), kMaxNameBytes);
}

absl::Status CheckLength(const char* field, size_t length, size_t limit) {
  if (length <= limit) return absl::OkStatus();
  return absl::InvalidArgumentError(absl::StrCat("the length of the ", field, ", ", length,
                                                 ", is over the limit of ", limit, ": shorten it"));
}

absl::Status CheckCount(const char* things, size_t count, size_t limit) {
  if (count < limit) return absl::OkStatus();
  return absl::ResourceExhaustedError(
      absl::StrCat("the limit of ", limit, " ", things, " is reached: release some first"));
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

void DescribeDamage(const Store& store, v1::VerifyResponse& response) {
  uint64_t count = 0;
  for (auto row = store.heap().Seek(0); row; row = store.heap().Right(row->slot)) {
    if (store.region().HeaderIntact(row->position()) || ++count > kMaxListedDamage) continue;
    v1::Damage& damage = *response.add_damaged();
    damage.set_position(row->position());
    if (const auto suspect = store.Suspect(*row))
      Describe(store, *suspect, *damage.mutable_block());
    if (!row->free) Describe(store, *row, *damage.mutable_victim());
  }
  response.set_ok(count == 0);
  response.set_damaged_count(count);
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
  stats.set_published_names(store.names().size());
  stats.set_barriers(store.names().count(NameKind::kBarrier));
  stats.set_locks(store.names().count(NameKind::kLock));
  stats.set_pipes(store.names().count(NameKind::kPipe));
  stats.set_queues(store.names().count(NameKind::kQueue));
  stats.set_queued_messages(store.queues().messages());
  stats.set_open_references(store.references());
  stats.set_resident_bytes(store.region().resident_bytes());
  stats.set_ledger_bytes(store.ledger().bytes());
  stats.set_damaged_headers(store.damaged_headers());
}

}  // namespace headfirst::server
