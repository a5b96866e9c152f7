#include "client/replies.h"

#include "core/status_macros.h"

namespace headfirst::internal {

Owner FromProto(const v1::Owner& owner) {
  return {
      .id = owner.id(), .pid = owner.pid(), .label = owner.label(), .attached = owner.attached()};
}

LayoutRow FromProto(const v1::LayoutRow& row) {
  return {
      .position = row.position(),
      .offset = row.offset(),
      .left_offset = row.left_offset(),
      .free = row.free(),
      .size = row.size(),
      .owner = row.has_owner() ? std::optional(FromProto(row.owner())) : std::nullopt,
      .id = row.id(),
  };
}

Stats FromProto(const v1::Stats& stats) {
  return {
      .region_bytes = stats.region_bytes(),
      .used_bytes = stats.used_bytes(),
      .free_bytes = stats.free_bytes(),
      .overhead_bytes = stats.overhead_bytes(),
      .used_blocks = stats.used_blocks(),
      .free_blocks = stats.free_blocks(),
      .largest_allocatable_bytes = stats.largest_allocatable_bytes(),
      .external_fragmentation_bytes = stats.external_fragmentation_bytes(),
      .policy = stats.policy(),
      .head_reserve_percent = stats.head_reserve_percent(),
      .owners = stats.owners(),
      .peak_used_bytes = stats.peak_used_bytes(),
      .allocations = stats.allocations(),
      .refusals = stats.refusals(),
      .frees = stats.frees(),
      .unallocated_frees = stats.unallocated_frees(),
      .segfaults = stats.segfaults(),
  };
}

absl::StatusOr<v1::GetLayoutResponse> ReadLayout(
    absl::FunctionRef<absl::Status(const v1::GetLayoutRequest&, v1::GetLayoutResponse&)> get_page) {
  v1::GetLayoutRequest request;
  v1::GetLayoutResponse whole;
  HF_RETURN_IF_ERROR(get_page(request, whole));
  while (!whole.next_page_token().empty()) {
    v1::GetLayoutResponse page;
    request.set_page_token(whole.next_page_token());
    HF_RETURN_IF_ERROR(get_page(request, page));
    whole.mutable_rows()->MergeFrom(page.rows());
    whole.set_next_page_token(page.next_page_token());
    if (page.version() != whole.version()) whole.set_version(0);
  }
  return whole;
}

}  // namespace headfirst::internal
