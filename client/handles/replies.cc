#include "client/handles/replies.h"

#include "core/support/status_macros.h"
#include "core/support/text.h"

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
      .name = row.name(),
      .readers = row.readers(),
  };
}

OwnerUsage FromProto(const v1::OwnerUsage& usage) {
  return {FromProto(usage.owner()), usage.blocks(), usage.bytes(), usage.references()};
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
      .published_names = stats.published_names(),
      .open_references = stats.open_references(),
      .waiting_calls = stats.waiting_calls(),
      .quota_bytes = stats.quota_bytes(),
      .ledger_bytes = stats.ledger_bytes(),
      .peak_used_bytes = stats.peak_used_bytes(),
      .allocations = stats.allocations(),
      .refusals = stats.refusals(),
      .frees = stats.frees(),
      .unallocated_frees = stats.unallocated_frees(),
      .segfaults = stats.segfaults(),
      .reclaimed_owners = stats.reclaimed_owners(),
      .reclaimed_blocks = stats.reclaimed_blocks(),
      .damaged_headers = stats.damaged_headers(),
  };
}

Damage FromProto(const v1::Damage& damage) {
  const v1::Block& block = damage.block();
  return {damage.position(), block.offset(),
          block.has_owner() ? std::optional(FromProto(block.owner())) : std::nullopt};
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

absl::Status StatusOfFree(int result) {
  if (result == v1::FREED) return absl::OkStatus();
  return absl::NotFoundError("the block was no longer this client's: it was freed by force");
}

absl::Status CheckName(const std::string& name) {
  if (IsUtf8(name)) return absl::OkStatus();
  return absl::InvalidArgumentError("the name " + Quoted(name) + " is not UTF-8: use plain text");
}

}  // namespace headfirst::internal
