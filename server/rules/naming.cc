#include "server/rules/naming.h"

#include <absl/strings/str_cat.h>

#include "core/support/status_macros.h"
#include "core/support/text.h"
#include "server/rules/describe.h"

namespace headfirst::server {

absl::StatusOr<std::optional<uint32_t>> FindNamed(const Store& store, const std::string& name,
                                                  NameKind kind) {
  const std::optional<uint32_t> slot = store.names().Find(name);
  if (!slot || store.kind(*slot) == kind) return slot;
  return absl::AlreadyExistsError(absl::StrCat(Quoted(name), " is a ",
                                               KindOf(store.kind(*slot)).word, ", not a ",
                                               KindOf(kind).word, ": choose another name"));
}

absl::StatusOr<uint32_t> CreateNamed(Store& store, NameKind kind, const std::string& name,
                                     uint32_t parties, Owner& creator, uint64_t ticket) {
  HF_RETURN_IF_ERROR(CheckCount("published names", store.names().size(), kMaxNames));
  const Placement placed = store.CreateNamed(kind, name, parties, creator, ticket);
  if (placed.block) return placed.block->slot;
  HF_RETURN_IF_ERROR(placed.refusal);
  return NoRoom(store, KindOf(kind).block_bytes(parties), KindOf(kind).alignment);
}

absl::Status Differs(const std::string& name, const char* what, uint32_t has, uint32_t asked) {
  return absl::InvalidArgumentError(absl::StrCat(Quoted(name), " has ", what, "=", has, ", not ",
                                                 asked,
                                                 ": ask for the same, or choose another name"));
}

}  // namespace headfirst::server
