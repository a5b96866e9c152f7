#include "server/allocator.h"

#include <absl/strings/str_cat.h>

#include "server/describe.h"

namespace headfirst::server {

absl::Status Allocator::Allocate(const Credentials&, const v1::AllocateRequest& request,
                                 v1::AllocateResponse& response) {
  const uint64_t alignment = request.alignment() == 0 ? kGranule : request.alignment();
  if (request.pid() == 0) return absl::InvalidArgumentError("pid is missing: name the owner");
  if (request.size() == 0) return absl::InvalidArgumentError("size is 0: ask for at least 1 byte");
  if (!std::has_single_bit(alignment) || alignment > kMaxAlignment) {
    return absl::InvalidArgumentError(
        absl::StrCat("alignment ", alignment, " is not a power of two up to ", kMaxAlignment));
  }
  Owner* owner = store_.FindDeclared(request.pid());
  if (owner == nullptr) owner = &store_.AddOwner(request.pid(), request.label());
  const auto block = store_.Allocate(*owner, request.size(), alignment);
  if (!block) {
    store_.DropIfIdle(*owner);
    counts_.set_refusals(counts_.refusals() + 1);
    return NoRoom(store_, request.size(), alignment);
  }
  counts_.set_allocations(counts_.allocations() + 1);
  counts_.set_peak_used_bytes(
      std::max(counts_.peak_used_bytes(), store_.heap().Stats().used_bytes));
  Describe(store_, *block, *response.mutable_block());
  return absl::OkStatus();
}

absl::Status Allocator::Free(const Credentials& credentials, const v1::FreeRequest& request,
                             v1::FreeResponse& response) {
  if (request.force() && !credentials.admin) {
    return absl::PermissionDeniedError("force needs `authorization: Bearer <admin.token>`");
  }
  if (request.pid() == 0 && !request.force()) {
    return absl::InvalidArgumentError("pid is missing: name the owner");
  }
  const auto block = store_.heap().Lookup(request.offset());
  if (!block || (request.id() != 0 && request.id() != store_.holding(block->slot).id)) {
    counts_.set_unallocated_frees(counts_.unallocated_frees() + 1);
    response.set_result(v1::UNALLOCATED);
  } else if (!request.force() && store_.holding(block->slot).owner->pid != request.pid()) {
    counts_.set_segfaults(counts_.segfaults() + 1);
    response.set_result(v1::SEGFAULT);
  } else {
    store_.Free(*block);
    counts_.set_frees(counts_.frees() + 1);
    response.set_result(v1::FREED);
  }
  return absl::OkStatus();
}

absl::Status Allocator::GetLayout(const Credentials&, const v1::GetLayoutRequest& request,
                                  v1::GetLayoutResponse& response) {
  return DescribeLayout(store_, request, response);
}

absl::Status Allocator::GetStats(const Credentials&, const v1::GetStatsRequest&, v1::Stats& stats) {
  stats = counts_;
  DescribeState(store_, stats);
  return absl::OkStatus();
}

}  // namespace headfirst::server
