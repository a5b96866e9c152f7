// Many requests in one. Each goes through the same rule as it would alone.
#include "core/support/status_macros.h"
#include "server/rules/allocator.h"
#include "server/rules/describe.h"

namespace headfirst::server {
namespace {

absl::Status CheckBatch(const v1::BatchRequest& request) {
  const size_t items = request.free_offsets_size() + request.sizes_size() +
                       request.close_offsets_size() + request.abandon_tickets_size() +
                       request.ack_tickets_size() + request.requeue_tickets_size() +
                       request.taken_tickets_size() + request.return_tickets_size();
  HF_RETURN_IF_ERROR(CheckLength("batch", items, kMaxBatchItems));
  if (!request.free_ids().empty() && request.free_ids_size() != request.free_offsets_size()) {
    return absl::InvalidArgumentError("give one of free_ids for each of free_offsets, or none");
  }
  if (request.close_tickets_size() != request.close_offsets_size()) {
    return absl::InvalidArgumentError("give one of close_tickets for each of close_offsets");
  }
  if (request.quiet() && !request.sizes().empty()) {
    return absl::InvalidArgumentError("a quiet batch cannot allocate: leave out sizes or quiet");
  }
  for (const uint64_t size : request.sizes()) {
    if (size == 0) return CheckSize(size);
  }
  return CheckAlignment(request.alignment());
}

}  // namespace

void Allocator::Abandon(Owner& owner, std::set<uint64_t> tickets) {
  constexpr size_t kRemembered = 1024;
  tickets.erase(0);
  store_.UndoTickets(owner, tickets);
  owner.abandoned.merge(tickets);
  while (owner.abandoned.size() > kRemembered) owner.abandoned.erase(owner.abandoned.begin());
}

void Allocator::GiveBack(const Actor& actor, const v1::BatchRequest& request,
                         v1::BatchResponse& response) {
  if (Owner* owner = actor.get()) {
    const auto& abandoned = request.abandon_tickets();
    if (!abandoned.empty()) Abandon(*owner, {abandoned.begin(), abandoned.end()});
    if (!owner->deliveries.empty()) queues_.EndDeliveries(*owner, request);
    if (request.cancel_loans())
      store_.DropReferences(*owner, [](uint64_t, bool lent) { return lent; });
    for (int i = 0; i < request.close_offsets_size(); ++i) {
      const std::optional<Extent> block = store_.FindBlock(request.close_offsets(i), 0);
      if (block) store_.DropReference(block->slot, *owner, request.close_tickets(i));
    }
  }

  constexpr int kAtOnce = 64;
  const std::span frees(request.free_offsets().data(), request.free_offsets_size());
  response.mutable_free_results()->Reserve(request.free_offsets_size());
  for (int i = 0; i < request.free_offsets_size(); ++i) {
    if (i % kAtOnce == 0)
      store_.Prefetch(frees.subspan(i, std::min<size_t>(kAtOnce, frees.size() - i)));
    const uint64_t id = request.free_ids().empty() ? 0 : request.free_ids(i);
    response.mutable_free_results()->AddAlreadyReserved(
        TryFree(actor, request.free_offsets(i), id, false));
  }
}

bool Allocator::AllocateAll(Owner& owner, uint64_t ticket, const v1::BatchRequest& request,
                            v1::BatchResponse& response, bool last) {
  const uint64_t alignment = std::max(request.alignment(), kGranule);
  const std::span sizes(request.sizes().data(), request.sizes_size());
  if (!last && store_.PreparePages(sizes, alignment, QuotaLeft(owner))) return false;
  const bool can_undo = store_.CanUndoAllocation();
  const Counts before = counts_;
  response.mutable_offsets()->Reserve(request.sizes_size());
  response.mutable_sizes()->Reserve(request.sizes_size());
  for (const uint64_t size : request.sizes()) {
    const Placement placed =
        TryAllocate(owner, size, alignment, ticket, /*may_wait=*/!last && can_undo);
    const std::optional<Extent>& block = placed.block;
    if (!block && !last)
      last = !WithinQuota(owner, size) || (!IsRoomPending(size) && liveness_.FindDead().empty());
    if (!block && !last) {  // The ids must follow each other, so the next attempt starts afresh.
      for (const uint64_t offset : response.offsets())
        store_.Free(store_.FindBlock(offset, 0)->slot);
      response.clear_offsets();
      response.clear_sizes();
      response.clear_first_id();
      counts_ = before;
      return false;
    }
    response.mutable_offsets()->AddAlreadyReserved(block ? block->offset : 0);
    response.mutable_sizes()->AddAlreadyReserved(block ? block->size : 0);
    if (block) {
      if (response.first_id() == 0) response.set_first_id(store_.holding(block->slot).id);
      continue;
    }
    ++counts_.refusals;
    if (!response.first_refusal().empty()) continue;
    response.set_first_refusal(std::string(Refusal(owner, size, alignment, placed).message()));
  }
  return true;
}

Outcome Allocator::Batch(const Credentials& caller, const v1::BatchRequest& request,
                         v1::BatchResponse& response, Attempt attempt) {
  Credentials credentials = caller;
  if (request.ticket() != 0) credentials.ticket = request.ticket();
  HF_RETURN_IF_ERROR(CheckBatch(request));
  HF_ASSIGN_OR_RETURN(const Actor actor, request.sizes().empty()
                                             ? callers_.ActAs(credentials, request.pid())
                                             : callers_.ActAsNew(credentials, request.pid()));
  if (attempt == Attempt::kFirst) GiveBack(actor, request, response);
  if (request.sizes().empty() ||
      AllocateAll(*actor.get(), credentials.ticket, request, response, attempt == Attempt::kLast))
    return absl::OkStatus();
  return Wait{.awaited = {Awaited::Kind::kPendingRoom}, .bytes = std::ranges::min(request.sizes())};
}

}  // namespace headfirst::server
