// The rules for allocating, freeing and resizing one block, and for looking at the region.
#include <absl/strings/str_cat.h>

#include "core/support/status_macros.h"
#include "server/rules/allocator.h"
#include "server/rules/describe.h"

namespace headfirst::server {

uint64_t Allocator::QuotaLeft(const Owner& owner) const {
  if (quota_ == 0) return UINT64_MAX;
  return RoundDown(quota_ - std::min(quota_, owner.bytes + owner.queued_bytes), kGranule);
}

Placement Allocator::TryAllocate(Owner& owner, uint64_t size, uint64_t alignment, uint64_t ticket,
                                 bool may_wait) {
  if (!WithinQuota(owner, size)) return {};
  Placement placed = store_.Allocate(owner, size, alignment, ticket, may_wait);
  if (!placed.block) return placed;
  ++counts_.allocations;
  counts_.peak_used_bytes = std::max(counts_.peak_used_bytes, store_.heap().used_bytes());
  return placed;
}

absl::Status Allocator::Refusal(const Owner& owner, uint64_t size, uint64_t alignment,
                                const Placement& failed) const {
  if (!WithinQuota(owner, size)) return OverQuota(store_, owner, size, quota_);
  HF_RETURN_IF_ERROR(store_.CheckMemoryLimit(size, /*may_wait=*/false));
  return failed.refusal.ok() ? NoRoom(store_, size, alignment) : failed.refusal;
}

v1::FreeResult Allocator::TryFree(const Actor& actor, uint64_t offset, uint64_t id, bool force) {
  const std::optional<Extent> block = store_.FindBlock(offset, id);
  // A block that only its readers hold has been freed already.
  if (!block || (!store_.holding(block->slot).owner && !store_.published(block->slot))) {
    ++counts_.unallocated_frees;
    return v1::UNALLOCATED;
  }
  // Not even force frees a barrier, a lock or a queue under those who use it.
  if (!actor.Owns(store_.holding(block->slot)) &&
      (!force || store_.kind(block->slot) != NameKind::kBlock)) {
    ++counts_.segfaults;
    return v1::SEGFAULT;
  }
  store_.Free(block->slot);
  ++counts_.frees;
  return v1::FREED;
}

Outcome Allocator::Allocate(const Credentials& credentials, const v1::AllocateRequest& request,
                            v1::AllocateResponse& response, Attempt attempt) {
  const uint64_t size = request.size();
  const uint64_t alignment = std::max(request.alignment(), kGranule);
  HF_RETURN_IF_ERROR(CheckSize(size));
  HF_RETURN_IF_ERROR(CheckAlignment(request.alignment()));
  if (!request.for_queue().empty()) HF_RETURN_IF_ERROR(CheckName(request.for_queue()));
  HF_ASSIGN_OR_RETURN(const Actor actor,
                      callers_.ActAsNew(credentials, request.pid(), request.label()));
  Owner& owner = *actor.get();
  const bool may_wait = attempt != Attempt::kLast;
  const absl::Status share = queues_.CheckShareOfRegion(request.for_queue(), size);
  Placement placed;
  if (share.ok() && !(may_wait && store_.PreparePages({&size, 1}, alignment, QuotaLeft(owner)))) {
    placed = TryAllocate(owner, size, alignment, credentials.ticket,
                         may_wait && store_.CanUndoAllocation());
  }
  if (placed.block) {
    Describe(store_, *placed.block, *response.mutable_block());
    return absl::OkStatus();
  }
  const bool within_limit = store_.CheckMemoryLimit(size, may_wait).ok();
  if (!request.wait() && may_wait)
    return Wait{.awaited = {Awaited::Kind::kPendingRoom}, .bytes = size};
  if (request.wait() && store_.heap().CouldEverFit(size, alignment) && WithinQuota(Owner(), size) &&
      within_limit) {
    return Wait{.awaited = {Awaited::Kind::kRoom, request.for_queue()},
                .others_may_pass = !WithinQuota(owner, size)};
  }
  ++counts_.refusals;
  return share.ok() ? Refusal(owner, size, alignment, placed) : share;
}

absl::Status Allocator::Free(const Credentials& credentials, const v1::FreeRequest& request,
                             v1::FreeResponse& response) {
  if (!request.force()) {
    HF_ASSIGN_OR_RETURN(const Actor actor, callers_.ActAs(credentials, request.pid()));
    response.set_result(TryFree(actor, request.offset(), request.id(), false));
    return absl::OkStatus();
  }
  if (!credentials.admin) return NeedsAdmin("force");
  const std::optional<Extent> block = store_.FindBlock(request.offset(), request.id());
  const Actor owner(store_, block ? store_.holding(block->slot).owner : nullptr);
  response.set_result(TryFree(owner, request.offset(), request.id(), true));
  return absl::OkStatus();
}

Outcome Allocator::Resize(const Credentials& credentials, const v1::ResizeRequest& request,
                          v1::ResizeResponse& response, Attempt attempt) {
  const uint64_t size = request.size();
  HF_RETURN_IF_ERROR(CheckSize(size));
  HF_ASSIGN_OR_RETURN(const Actor actor, callers_.ActAs(credentials, request.pid()));
  HF_ASSIGN_OR_RETURN(const Extent block, callers_.OwnBlock(actor, request.offset(), request.id()));
  if (size > block.size && !WithinQuota(*actor.get(), size - block.size)) {
    return OverQuota(store_, *actor.get(), size - block.size, quota_);
  }
  const bool shared = store_.holding(block.slot).shared;
  const bool shrinks = size <= block.size - kGranule;
  const auto [resized, pending, refusal] =
      shared && shrinks ? Placement() : store_.Resize(block.slot, size, attempt != Attempt::kLast);
  // A resize waits only for pages. UINT64_MAX keeps it from waiting for readers to close too.
  if (pending) return Wait{.awaited = {Awaited::Kind::kPendingRoom}, .bytes = UINT64_MAX};
  HF_RETURN_IF_ERROR(refusal);
  if (!resized && shared) {
    return absl::FailedPreconditionError(
        "a block that is published or open can only grow, and only where there is room after it: "
        "unpublish it and let its readers close it first");
  }
  if (!resized) {
    return absl::ResourceExhaustedError(absl::StrCat("the block at offset ", block.offset,
                                                     " cannot grow in place to ", size,
                                                     " bytes: allocate another and copy it"));
  }
  counts_.peak_used_bytes = std::max(counts_.peak_used_bytes, store_.heap().used_bytes());
  Describe(store_, *resized, *response.mutable_block());
  return absl::OkStatus();
}

absl::Status Allocator::GetBlock(const Credentials&, const v1::GetBlockRequest& request,
                                 v1::GetBlockResponse& response) {
  const std::optional<Extent> block = store_.FindBlock(request.offset(), request.id());
  if (!block) return NoSuchBlock(request.offset(), request.id());
  Describe(store_, *block, *response.mutable_block());
  return absl::OkStatus();
}

absl::Status Allocator::GetLayout(const Credentials&, const v1::GetLayoutRequest& request,
                                  v1::GetLayoutResponse& response) {
  return DescribeLayout(store_, request, response);
}

absl::Status Allocator::GetStats(const Credentials&, const v1::GetStatsRequest&, v1::Stats& stats) {
  DescribeState(store_, stats);
  stats.set_quota_bytes(quota_);
  stats.set_open_lanes(counts_.open_lanes);
  stats.set_waiting_calls(waiting_.size());
  stats.set_peak_used_bytes(std::max(counts_.peak_used_bytes, stats.used_bytes()));
  stats.set_allocations(counts_.allocations);
  stats.set_refusals(counts_.refusals);
  stats.set_frees(counts_.frees);
  stats.set_unallocated_frees(counts_.unallocated_frees);
  stats.set_segfaults(counts_.segfaults);
  stats.set_reclaimed_owners(counts_.reclaimed_owners);
  stats.set_reclaimed_blocks(counts_.reclaimed_blocks);
  return absl::OkStatus();
}

absl::Status Allocator::Verify(const Credentials&, const v1::VerifyRequest&,
                               v1::VerifyResponse& response) {
  HF_RETURN_IF_ERROR(store_.heap().CheckInvariants());
  DescribeDamage(store_, response);
  return absl::OkStatus();
}

}  // namespace headfirst::server
