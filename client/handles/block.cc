#include "headfirst/block.h"

#include <cstring>

#include "client/handles/block_calls.h"
#include "client/handles/replies.h"
#include "client/session/session.h"
#include "core/support/status_macros.h"

namespace headfirst {
namespace {

using internal::Ticket;

absl::Status EmptyHandle() { return absl::FailedPreconditionError("the handle is empty"); }

}  // namespace

Block& Block::operator=(Block&& other) noexcept {
  if (this == &other) return *this;
  std::destroy_at(this);
  return *std::construct_at(this, std::move(other));
}

void Block::Drop() {
  const auto session = std::move(grant_.session);
  const internal::Deferred entry = {grant_.offset, grant_.id, grant_.reference};
  session->inherited() ? session->CloseInherited(entry) : session->Post(entry);
}

void Block::ExposeAll() const { internal::Annotations::Get()->ExposeAll(grant_); }

absl::Status Block::Free() {
  if (inherited()) Drop();
  const auto session = std::move(grant_.session);
  if (session == nullptr) return absl::OkStatus();
  if (grant_.reference != 0) {
    session->Post({grant_.offset, grant_.id, grant_.reference});
    return session->Flush();
  }
  wire::BatchRequest request;
  wire::BatchResponse response;
  request.add_free_offsets(grant_.offset);
  request.add_free_ids(grant_.id);
  HF_RETURN_IF_ERROR(internal::CallBatch(*session, request, response));
  return internal::StatusOfFree(response.free_results(0));
}

bool Block::inherited() const { return grant_.session && grant_.session->inherited(); }

BlockRef Block::ref() const {
  return *this ? BlockRef{offset(), id(), length(), grant_.session->region_id(), readonly()}
               : BlockRef();
}

absl::Status Block::CheckOwned() const {
  if (!*this) return EmptyHandle();
  if (grant_.session->inherited()) {
    return absl::FailedPreconditionError(
        "the block belongs to the process that forked this one: have that transfer it");
  }
  if (!owned()) return absl::PermissionDeniedError("this handle is a reader's, not the owner's");
  return absl::OkStatus();
}

absl::Status Block::Resize(uint64_t size) {
  HF_RETURN_IF_ERROR(CheckOwned());
  wire::ResizeRequest request;
  wire::ResizeResponse response;
  request.set_offset(grant_.offset);
  request.set_id(grant_.id);
  request.set_size(std::max<uint64_t>(size, 1));
  const absl::Status status =
      grant_.session->Call("Resize", request, response, {Ticket::kSame}).status();
  if (status.ok()) {
    grant_.size = response.block().size();
    grant_.length = size;
  } else if (internal::IsUnanswered(status)) {  // It may have shrunk.
    grant_.size = std::min(grant_.size, size);
    grant_.length = std::min(grant_.length, size);
  }
  if (grant_.annotated && status.ok()) internal::Annotations::Get()->Resize(grant_);
  if (!absl::IsResourceExhausted(status)) return status;

  HF_ASSIGN_OR_RETURN(Block moved,
                      internal::Allocate(*grant_.session, size, {.alignment = grant_.alignment}));
  std::memcpy(moved.grant_.data, grant_.data, std::min(this->size(), size));
  moved.metadata_ = std::move(metadata_);
  *this = std::move(moved);
  return absl::OkStatus();
}

absl::StatusOr<Receipt> Block::Transfer(const Recipient& to) {
  HF_RETURN_IF_ERROR(CheckOwned());
  wire::TransferRequest request;
  wire::TransferResponse response;
  request.set_offset(grant_.offset);
  request.set_id(grant_.id);
  request.set_to_pid(to.pid);
  request.set_to_owner_id(to.owner_id);
  const absl::Status status =
      grant_.session->Call("Transfer", request, response, {Ticket::kSame}).status();
  if (internal::IsUnanswered(status)) Drop();
  HF_RETURN_IF_ERROR(status);
  grant_.session = nullptr;
  return Receipt{grant_.offset, grant_.id, grant_.length};
}

absl::Status Block::Publish(const std::string& name, const PublishOptions& options) {
  HF_RETURN_IF_ERROR(CheckOwned());
  HF_RETURN_IF_ERROR(internal::CheckName(name));
  wire::PublishRequest request;
  wire::PublishResponse response;
  request.set_offset(grant_.offset);
  request.set_id(grant_.id);
  request.set_name(name);
  request.set_keep(options.keep);
  request.set_metadata(options.metadata);
  request.set_length(grant_.length);
  request.set_readonly(options.readonly);
  const auto answer = grant_.session->Call("Publish", request, response, {Ticket::kSame});
  if (options.keep && answer.ok()) grant_.reference = answer->ticket;
  if (options.keep && internal::IsUnanswered(answer.status())) Drop();
  return answer.status();
}

absl::StatusOr<Loan> Block::Lend() const {
  if (!*this) return EmptyHandle();
  if (inherited()) {
    HF_ASSIGN_OR_RETURN(const Block own, Reopen());
    return own.Lend();
  }
  wire::LendRequest request;
  wire::LendResponse response;
  request.set_offset(grant_.offset);
  request.set_id(grant_.id);
  HF_ASSIGN_OR_RETURN(const internal::Answer answer,
                      grant_.session->Call("Lend", request, response, {Ticket::kNew}));
  return Loan{grant_.offset, grant_.length, response.lender_id(),
              answer.ticket | (readonly() ? internal::kReadOnlyLoan : 0)};
}

absl::StatusOr<Block> Block::Reopen() const {
  if (!*this) return EmptyHandle();
  HF_ASSIGN_OR_RETURN(internal::Session * session, grant_.session->Current());
  return internal::Resolve(*session, ref());
}

}  // namespace headfirst
