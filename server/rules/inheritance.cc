// The rules for an owner that a process attaches on behalf of the child that it is about to fork.
#include "core/support/status_macros.h"
#include "server/rules/allocator.h"
#include "server/rules/describe.h"

namespace headfirst::server {

absl::StatusOr<std::vector<Allocator::Inherited>> Allocator::ListInheritance(
    const Credentials& credentials, const v1::Inheritance& inheritance) {
  const Owner* parent = store_.owners().Find(credentials.owner_id);
  if (parent == nullptr || inheritance.ticket() == 0 ||
      inheritance.offsets_size() != inheritance.ids_size()) {
    return absl::InvalidArgumentError(
        "an inheritance needs an attached caller, a ticket, and one of ids for each of offsets");
  }
  std::vector<Inherited> blocks;
  if (inheritance.everything()) {
    for (uint32_t slot = parent->first_block; slot != 0; slot = store_.holding(slot).next) {
      blocks.push_back({slot, inheritance.ticket()});
    }
    for (const auto& [key, reference] : parent->references) {
      if (!reference.lent) blocks.push_back({key.slot, key.ticket});
    }
  }
  for (int i = 0; i < inheritance.offsets_size(); ++i) {
    if (const auto block = store_.FindBlock(inheritance.offsets(i), inheritance.ids(i))) {
      blocks.push_back({block->slot, inheritance.ticket()});
    }
  }
  if (!blocks.empty()) {
    HF_RETURN_IF_ERROR(
        CheckCount("open references", store_.references() + blocks.size() - 1, kMaxReferences));
  }
  return blocks;
}

absl::Status Allocator::Inherit(Owner& child, std::span<const Inherited> blocks) {
  for (const auto& [slot, ticket] : blocks) {
    if (absl::Status added = store_.AddReference(slot, child, ticket); !added.ok()) {
      RemoveOwner(child);
      return added;
    }
  }
  return absl::OkStatus();
}

}  // namespace headfirst::server
