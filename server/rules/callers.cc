#include "server/rules/callers.h"

#include <absl/strings/str_cat.h>

#include "core/support/status_macros.h"
#include "server/rules/describe.h"

namespace headfirst::server {

absl::StatusOr<Actor> Callers::ActAs(const Credentials& credentials, uint32_t pid) {
  if (credentials.owner_id != 0) {
    Owner* owner = store_.owners().Find(credentials.owner_id);
    if (owner == nullptr || owner->departed) return UnknownOwner();
    if (owner->abandoned.contains(credentials.ticket)) {
      return absl::AbortedError("the call's ticket has been abandoned: use a new one");
    }
    return Actor(store_, owner);
  }
  if (pid == 0) return absl::InvalidArgumentError("pid is missing: name the owner");
  return Actor(store_, store_.owners().FindDeclared(pid));
}

absl::StatusOr<Actor> Callers::ActAsNew(const Credentials& credentials, uint32_t pid,
                                        const std::string& label) {
  HF_RETURN_IF_ERROR(CheckLength("label", label.size(), kMaxLabelBytes));
  HF_ASSIGN_OR_RETURN(Actor actor, ActAs(credentials, pid));
  if (actor.get() != nullptr) return actor;
  HF_ASSIGN_OR_RETURN(Owner * owner, AddOwner({.pid = pid, .label = label}));
  return Actor(store_, owner);
}

absl::StatusOr<Owner*> Callers::AddOwner(Identity identity) {
  // Declared and attached owners are counted apart, so that made-up PIDs cannot lock real processes
  // out.
  const size_t attached = store_.owners().size() - store_.owners().declared();
  HF_RETURN_IF_ERROR(identity.attached()
                         ? CheckCount("attached owners", attached, kMaxOwners)
                         : CheckCount("declared owners", store_.owners().declared(), kMaxOwners));
  return store_.owners().Add(std::move(identity));
}

bool Callers::AlreadyDone(const Credentials& credentials) {
  const Owner* owner =
      credentials.ticket == 0 ? nullptr : store_.owners().Find(credentials.owner_id);
  return owner != nullptr && owner->last_ticket == credentials.ticket;
}

void Callers::MarkDone(const Credentials& credentials) {
  Owner* owner = credentials.ticket == 0 ? nullptr : store_.owners().Find(credentials.owner_id);
  if (owner != nullptr) store_.owners().SetLastTicket(*owner, credentials.ticket);
}

absl::StatusOr<Extent> Callers::OwnBlock(const Actor& actor, uint64_t offset, uint64_t id) const {
  const std::optional<Extent> block = store_.FindBlock(offset, id);
  if (!block) return NoSuchBlock(offset, id);
  const Holding& holding = store_.holding(block->slot);
  if (actor.Owns(holding)) return *block;
  return absl::PermissionDeniedError(
      absl::StrCat("the block at offset ", offset, " is not the caller's: it belongs to ",
                   holding.owner ? NameOf(*holding.owner) : "no one"));
}

absl::StatusOr<Extent> Callers::HeldBlock(const Actor& actor, uint64_t offset, uint64_t id) const {
  const std::optional<Extent> block = store_.FindBlock(offset, id);
  if (block && actor.get()->HasOpen(block->slot)) return *block;
  return OwnBlock(actor, offset, id);
}

}  // namespace headfirst::server
