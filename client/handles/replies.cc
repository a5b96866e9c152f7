#include "client/handles/replies.h"

#include "core/support/text.h"

namespace headfirst::internal {

Owner FromProto(const wire::Owner& owner) {
  return {
      .id = owner.id(), .pid = owner.pid(), .label = owner.label(), .attached = owner.attached()};
}

LayoutRow FromProto(const wire::LayoutRow& row) {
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

OwnerUsage FromProto(const wire::OwnerUsage& usage) {
  return {FromProto(usage.owner()), usage.blocks(), usage.bytes(), usage.references()};
}

Stats FromProto(const wire::Stats& stats) {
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
      .open_lanes = stats.open_lanes(),
      .barriers = stats.barriers(),
      .locks = stats.locks(),
      .queues = stats.queues(),
      .queued_messages = stats.queued_messages(),
      .resident_bytes = stats.resident_bytes(),
      .pipes = stats.pipes(),
  };
}

Damage FromProto(const wire::Damage& damage) {
  const wire::Block& block = damage.block();
  return {damage.position(), block.offset(),
          block.has_owner() ? std::optional(FromProto(block.owner())) : std::nullopt};
}

absl::Status StatusOfFree(int result) {
  if (result == wire::FREED) return absl::OkStatus();
  return absl::NotFoundError("the block was no longer this client's: it was freed by force");
}

absl::Status CheckName(const std::string& name) {
  if (IsUtf8(name)) return absl::OkStatus();
  return absl::InvalidArgumentError("the name " + Quoted(name) + " is not UTF-8: use plain text");
}

}  // namespace headfirst::internal
