// The rules for who a caller is, and for how owners come and go.
#include <absl/strings/numbers.h>
#include <absl/strings/str_cat.h>
#include <absl/strings/str_join.h>

#include "core/support/status_macros.h"
#include "headfirst/size.h"
#include "server/rules/allocator.h"
#include "server/rules/describe.h"
#include "server/system/access.h"
#include "server/system/log.h"

namespace headfirst::server {

// On the wire a secret is "<owner id>.<random digits>".
absl::StatusOr<uint64_t> Allocator::Authenticate(absl::string_view secret) {
  const size_t dot = secret.find('.');
  uint64_t id = 0;
  if (dot == secret.npos || !absl::SimpleAtoi(secret.substr(0, dot), &id)) return UnknownOwner();
  const Owner* owner = store_.owners().Find(id);
  if (owner == nullptr || !owner->attached() || owner->departed) return UnknownOwner();
  if (!SameSecret(secret.substr(dot + 1), owner->secret)) return UnknownOwner();
  return id;
}

absl::StatusOr<Owner*> Allocator::FindOwner(uint64_t id, uint32_t pid, const char* id_field) {
  if (id != 0) {
    if (Owner* owner = store_.owners().Find(id)) return owner;
    return absl::NotFoundError(absl::StrCat("there is no owner ", id, ": has it exited?"));
  }
  const std::vector<Owner*> candidates = store_.owners().WithPid(pid);
  if (candidates.size() == 1) return candidates[0];
  if (candidates.empty()) {
    return absl::NotFoundError(
        absl::StrCat("no owner has pid ", pid, ": has it connected yet, or exited?"));
  }
  const auto name = [](std::string* out, const Owner* owner) { out->append(NameOf(*owner)); };
  return absl::InvalidArgumentError(absl::StrCat("pid ", pid, " is ambiguous: give ", id_field,
                                                 ", for one of ",
                                                 absl::StrJoin(candidates, ", ", name)));
}

void Allocator::EndCalls(Owner& owner) {
  waiting_.FailOwner(owner.id, UnknownOwner());
  if (owner.attached() && !owner.deliveries.empty())
    queues_.MarkTaken(owner, liveness_.ReadTaken(owner.lock_file));
}

void Allocator::RemoveOwner(Owner& owner) {
  const std::string lock_file = owner.departed ? "" : owner.lock_file;
  EndCalls(owner);
  store_.RemoveOwner(owner);
  if (!lock_file.empty()) liveness_.Forget(lock_file);
}

void Allocator::Reclaim(Owner& owner) {
  Log(owner.blocks == 0 ? Level::kDebug : Level::kInfo, NameOf(owner), " is gone: reclaiming ",
      FormatSize(owner.bytes), " in ", owner.blocks, " blocks");
  ++counts_.reclaimed_owners;
  counts_.reclaimed_blocks += owner.blocks;
  store_.DeclareDead(owner);
  Depart(owner);
}

bool Allocator::ReclaimDead() {
  const std::vector<uint64_t> dead = liveness_.FindDead();
  for (const uint64_t id : dead) Reclaim(*store_.owners().Find(id));
  ServeWaiters();
  return !dead.empty();
}

void Allocator::DoChores() {
  if (store_.pages() != nullptr) store_.pages()->LookForStrays();
  for (const uint64_t id : liveness_.Sweep()) Reclaim(*store_.owners().Find(id));
  EndOverdueLoans();
  queues_.ExpireInvitations();
  waiting_.Serve({Awaited::Kind::kPendingRoom});
  ServeWaiters();
}

std::chrono::milliseconds Allocator::TimeBetweenChores() const {
  const bool soon = liveness_.expecting() || queues_.has_invitations() ||
                    waiting_.Any({Awaited::Kind::kPendingRoom});
  return std::chrono::milliseconds(soon ? 5 : liveness_.size() != 0 ? 30 : 1000);
}

absl::Status Allocator::ResumeOwners() {
  for (auto next = store_.owners().all().begin(); next != store_.owners().all().end();) {
    Owner& owner = *store_.owners().Find((next++)->first);
    if (owner.departed)
      departed_.emplace_back(std::chrono::steady_clock::now() + loan_time_, owner.id);
    if (!owner.attached() || owner.departed) continue;
    const absl::Status watched = liveness_.Watch(owner.lock_file, owner.id).status();
    if (absl::IsFailedPrecondition(watched)) {
      Reclaim(owner);
    } else if (absl::IsNotFound(watched)) {
      Log(Level::kWarning, "the lock file of ", NameOf(owner),
          " was deleted, so its death will not ",
          "be seen: it keeps its blocks until it detaches, or `headfirst release` frees them");
    } else {
      HF_RETURN_IF_ERROR(watched);
    }
  }
  liveness_.RemoveStrays();
  return absl::OkStatus();
}

absl::StatusOr<Owner*> Allocator::AttachNew(const Credentials& credentials,
                                            const v1::AttachRequest& request) {
  std::vector<Inherited> inherited;
  if (request.has_inheritance()) {
    HF_ASSIGN_OR_RETURN(inherited, ListInheritance(credentials, request.inheritance()));
  }
  HF_ASSIGN_OR_RETURN(const uint32_t holder,
                      liveness_.Watch(request.lock_file(), store_.owners().next_id()));
  const absl::StatusOr<Owner*> added = callers_.AddOwner(
      {holder != 0 ? holder : request.pid(), request.label(), RandomSecret(), request.lock_file()});
  if (!added.ok()) {
    liveness_.Forget(request.lock_file());
    return added.status();
  }
  HF_RETURN_IF_ERROR(Inherit(**added, inherited));
  Log(Level::kDebug, NameOf(**added), " attached");
  return *added;
}

absl::Status Allocator::Attach(const Credentials& credentials, const v1::AttachRequest& request,
                               v1::AttachResponse& response) {
  HF_RETURN_IF_ERROR(CheckLength("label", request.label().size(), kMaxLabelBytes));
  Owner* owner = store_.owners().Find(credentials.owner_id);
  if (owner != nullptr && owner->lock_file == request.lock_file()) {
    if (!request.label().empty())
      HF_RETURN_IF_ERROR(store_.owners().SetLabel(*owner, request.label()));
    const uint32_t holder = liveness_.PidOf(owner->lock_file);
    store_.owners().SetPid(*owner, holder != 0 ? holder : request.pid());
  } else {
    HF_ASSIGN_OR_RETURN(owner, AttachNew(credentials, request));
    response.set_secret(absl::StrCat(owner->id, ".", owner->secret));
  }
  Describe(*owner, *response.mutable_owner());
  response.set_region_id(store_.identity());
  response.set_region_bytes(store_.region().size());
  response.set_region_inode(store_.region().inode());
  return absl::OkStatus();
}

absl::Status Allocator::Detach(const Credentials& credentials, const v1::DetachRequest&,
                               v1::DetachResponse&) {
  Owner* owner = store_.owners().Find(credentials.owner_id);
  if (owner == nullptr) {
    return absl::UnauthenticatedError("Detach needs the secret from Attach in `headfirst-owner`");
  }
  Log(Level::kDebug, NameOf(*owner), " detached");
  Depart(*owner);
  return absl::OkStatus();
}

absl::Status Allocator::ListOwners(const Credentials&, const v1::ListOwnersRequest&,
                                   v1::ListOwnersResponse& response) {
  for (const auto& [id, owner] : store_.owners().all()) Describe(owner, *response.add_owners());
  return absl::OkStatus();
}

absl::Status Allocator::ReleaseOwner(const Credentials& credentials,
                                     const v1::ReleaseOwnerRequest& request,
                                     v1::ReleaseOwnerResponse& response) {
  if (!credentials.admin) return NeedsAdmin("ReleaseOwner");
  if ((request.pid() == 0) == (request.owner_id() == 0)) {
    return absl::InvalidArgumentError("name the owner with one of pid and owner_id");
  }
  HF_ASSIGN_OR_RETURN(Owner * owner, FindOwner(request.owner_id(), request.pid(), "owner_id"));
  if (owner->attached() && !owner->departed && !request.even_if_alive() &&
      liveness_.IsAlive(owner->lock_file)) {
    return absl::FailedPreconditionError(
        NameOf(*owner) +
        " is alive and may still write to its blocks: stop it, or insist with "
        "even_if_alive (--even-if-alive)");
  }
  Log(Level::kInfo, "releasing ", NameOf(*owner), ", with ", owner->blocks, " blocks");
  Describe(*owner, *response.mutable_released());
  store_.DeclareDead(*owner);
  RemoveOwner(*owner);
  return absl::OkStatus();
}

absl::Status Allocator::MarkPreempted(const Credentials& credentials,
                                      const v1::MarkPreemptedRequest& request,
                                      v1::MarkPreemptedResponse&) {
  if (!credentials.admin) return NeedsAdmin("MarkPreempted");
  for (const uint32_t pid : request.pids()) {
    for (Owner* owner : store_.owners().WithPid(pid)) owner->preempted = true;
  }
  return absl::OkStatus();
}

}  // namespace headfirst::server
