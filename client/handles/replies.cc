#include "client/handles/replies.h"

#include "core/support/stats_fields.h"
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
  Stats converted;
#define HF_COPY(field, ...) converted.field = stats.field();
  HF_STATS_FIELDS(HF_COPY)
#undef HF_COPY
  return converted;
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
