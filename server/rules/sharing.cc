// The rules for handing blocks over, naming them and reading them.
#include <absl/strings/str_cat.h>

#include "core/support/status_macros.h"
#include "core/support/text.h"
#include "server/rules/allocator.h"
#include "server/rules/describe.h"
#include "server/rules/naming.h"

namespace headfirst::server {
namespace {

absl::Status NoSuchName(const std::string& name) {
  return absl::NotFoundError("nothing is published as " + Quoted(name));
}

}  // namespace

absl::Status Allocator::Transfer(const Credentials& credentials, const v1::TransferRequest& request,
                                 v1::TransferResponse& response) {
  if (callers_.AlreadyDone(credentials)) return absl::OkStatus();

  if ((request.to_pid() == 0) == (request.to_owner_id() == 0)) {
    return absl::InvalidArgumentError("name the recipient with one of to_pid and to_owner_id");
  }
  HF_ASSIGN_OR_RETURN(const Actor actor, callers_.ActAs(credentials, request.pid()));
  HF_ASSIGN_OR_RETURN(const Extent block, callers_.OwnBlock(actor, request.offset(), request.id()));

  // A declared owner may transfer to any PID, which then becomes a declared owner. From an attached
  // process, an unknown PID is more likely a dead or slow process, and nothing would ever reclaim
  // the block.
  absl::StatusOr<Owner*> found = FindOwner(request.to_owner_id(), request.to_pid(), "to_owner_id");
  if (absl::IsNotFound(found.status()) && request.to_pid() != 0 && !actor.get()->attached()) {
    found = callers_.AddOwner({.pid = request.to_pid()});
  }
  HF_RETURN_IF_ERROR(found.status());
  if ((*found)->departed) return absl::NotFoundError(NameOf(**found) + " has exited");
  const Actor recipient(store_, *found);
  if (*found != actor.get() && !WithinQuota(**found, block.size)) {
    return OverQuota(store_, **found, block.size, quota_);
  }
  const auto atomically = store_.Atomically();
  store_.Transfer(block.slot, **found);
  callers_.MarkDone(credentials);
  Describe(store_, block, *response.mutable_block());
  return absl::OkStatus();
}

absl::Status Allocator::Publish(const Credentials& credentials, const v1::PublishRequest& request,
                                v1::PublishResponse&) {
  if (callers_.AlreadyDone(credentials)) return absl::OkStatus();

  const std::string& name = request.name();
  HF_RETURN_IF_ERROR(CheckName(name));
  HF_RETURN_IF_ERROR(CheckLength("metadata", request.metadata().size(), kMaxMetadataBytes));
  HF_ASSIGN_OR_RETURN(const Actor actor, callers_.ActAs(credentials, request.pid()));
  HF_ASSIGN_OR_RETURN(const Extent block, callers_.OwnBlock(actor, request.offset(), request.id()));
  if (request.length() > block.size) {
    return absl::InvalidArgumentError(absl::StrCat(
        "length ", request.length(), " is more than the block's ", block.size, " bytes"));
  }
  if (store_.names().Find(name)) {
    return absl::AlreadyExistsError(Quoted(name) +
                                    " is taken: unpublish it, or choose another name");
  }
  if (store_.published(block.slot)) {
    return absl::AlreadyExistsError(absl::StrCat("the block is already published as ",
                                                 Quoted(store_.share(block.slot)->name),
                                                 ": unpublish that first"));
  }
  HF_RETURN_IF_ERROR(CheckCount("published names", store_.names().size(), kMaxNames));
  if (request.keep()) {
    HF_RETURN_IF_ERROR(CheckCount("open references", store_.references(), kMaxReferences));
  }
  const uint64_t length = request.has_length() ? request.length() : block.size;
  {
    const auto atomically = store_.Atomically();
    HF_RETURN_IF_ERROR(store_.Publish(block.slot,
                                      {.name = name,
                                       .metadata = request.metadata(),
                                       .length = length,
                                       .readonly = request.readonly()},
                                      request.keep(), credentials.ticket));
    callers_.MarkDone(credentials);
  }
  waiting_.Serve({Awaited::Kind::kName, name});
  return absl::OkStatus();
}

absl::Status Allocator::Unpublish(const Credentials& credentials,
                                  const v1::UnpublishRequest& request, v1::UnpublishResponse&) {
  if (callers_.AlreadyDone(credentials)) return absl::OkStatus();

  HF_RETURN_IF_ERROR(CheckName(request.name()));
  if (request.force() && !credentials.admin) return NeedsAdmin("force");
  HF_ASSIGN_OR_RETURN(const Actor actor, callers_.ActAs(credentials, request.pid()));
  const std::optional<uint32_t> slot = store_.names().Find(request.name());
  if (!slot) return NoSuchName(request.name());
  const NameKind kind = store_.kind(*slot);
  if (kind == NameKind::kQueue || (kind != NameKind::kBlock && store_.share(*slot)->readers != 0))
    return queues_.Discard(credentials, *slot);
  if (store_.holding(*slot).owner != nullptr &&
      !request.force()) {  // A kept block is anyone's to unpublish.
    HF_RETURN_IF_ERROR(callers_.OwnBlock(actor, store_.heap().At(*slot).offset, 0).status());
  }
  const auto atomically = store_.Atomically();
  store_.Unpublish(*slot);
  callers_.MarkDone(credentials);
  return absl::OkStatus();
}

// Opening by offset is only for callers that map the region, and so could read the block anyway.
absl::Status Allocator::OpenByOffset(const Credentials& credentials, const v1::OpenRequest& request,
                                     v1::OpenResponse& response) {
  if (credentials.owner_id == 0 || request.id() == 0 || !request.name().empty() || request.wait() ||
      request.take()) {
    return absl::InvalidArgumentError(
        "opening by offset needs an attached caller and an id: leave out name, wait and take");
  }
  HF_ASSIGN_OR_RETURN(const Actor actor, callers_.ActAs(credentials, 0));
  const std::optional<Extent> block = store_.FindBlock(request.offset(), request.id());
  if (!block) return NoSuchBlock(request.offset(), request.id());
  HF_RETURN_IF_ERROR(CheckCount("open references", store_.references(), kMaxReferences));
  HF_RETURN_IF_ERROR(store_.AddReference(block->slot, *actor.get(), credentials.ticket));
  Describe(store_, *block, *response.mutable_block());
  response.set_length(block->size);
  return absl::OkStatus();
}

Outcome Allocator::Open(const Credentials& credentials, const v1::OpenRequest& request,
                        v1::OpenResponse& response, Attempt) {
  if (callers_.AlreadyDone(credentials)) return absl::OkStatus();

  if (request.offset() != 0) return OpenByOffset(credentials, request, response);
  HF_RETURN_IF_ERROR(CheckName(request.name()));
  HF_ASSIGN_OR_RETURN(const Actor actor, callers_.ActAsNew(credentials, request.pid()));
  HF_ASSIGN_OR_RETURN(const std::optional<uint32_t> slot,
                      FindNamed(store_, request.name(), NameKind::kBlock));
  if (!slot || (request.id() != 0 && request.id() != store_.holding(*slot).id)) {
    if (request.wait())
      return Wait{.awaited = {Awaited::Kind::kName, request.name()}, .others_may_pass = true};
    return NoSuchName(request.name());
  }
  const Extent block = store_.heap().At(*slot);
  response.set_metadata(store_.share(*slot)->metadata);
  response.set_length(store_.share(*slot)->length);
  response.set_readonly(store_.share(*slot)->readonly);

  if (!request.take()) {
    HF_RETURN_IF_ERROR(CheckCount("open references", store_.references(), kMaxReferences));
    HF_RETURN_IF_ERROR(store_.AddReference(*slot, *actor.get(), credentials.ticket));
  } else if (const Owner* owner = store_.holding(*slot).owner) {
    return absl::PermissionDeniedError(
        absl::StrCat(Quoted(request.name()), " belongs to ", NameOf(*owner),
                     ": only a block published with keep can be taken"));
  } else if (!WithinQuota(*actor.get(), block.size)) {
    return OverQuota(store_, *actor.get(), block.size, quota_);
  } else {
    const auto atomically = store_.Atomically();
    store_.Take(*slot, *actor.get());
    callers_.MarkDone(credentials);
  }
  Describe(store_, block, *response.mutable_block());
  return absl::OkStatus();
}

absl::Status Allocator::Close(const Credentials& credentials, const v1::CloseRequest& request,
                              v1::CloseResponse&) {
  HF_ASSIGN_OR_RETURN(const Actor actor, callers_.ActAs(credentials, request.pid()));
  const std::optional<Extent> block = store_.FindBlock(request.offset(), request.id());
  if (block && actor.get() && store_.DropReference(block->slot, *actor.get(), 0)) {
    return absl::OkStatus();
  }
  return absl::NotFoundError(
      absl::StrCat("the caller has no block open at offset ", request.offset()));
}

}  // namespace headfirst::server
