#include "headfirst/block.h"

#include <cstring>

#include "client/handles/replies.h"
#include "client/session/session.h"
#include "core/support/status_macros.h"

namespace headfirst {

Block& Block::operator=(Block&& other) noexcept {
  if (this == &other) return *this;
  std::destroy_at(this);
  return *std::construct_at(this, std::move(other));
}

void Block::Drop() {
  const auto session = std::move(session_);
  if (!session->inherited()) session->channel().Release({offset_, id_, reference_});
}

absl::Status Block::Free() {
  const auto session = std::move(session_);
  if (session == nullptr || session->inherited()) return absl::OkStatus();
  if (reference_ != 0) {
    session->channel().Release({offset_, id_, reference_});
    return session->channel().Settle();
  }
  v1::BatchRequest request;
  v1::BatchResponse response;
  request.add_free_offsets(offset_);
  request.add_free_ids(id_);
  HF_RETURN_IF_ERROR(session->channel().Exchange(request, response));
  return internal::Session::StatusOfFree(response.free_results(0));
}

bool Block::inherited() const { return session_ && session_->inherited(); }

absl::Status Block::CheckUsable() const {
  if (session_ == nullptr) return absl::FailedPreconditionError("the handle is empty");
  if (session_->inherited()) {
    return absl::FailedPreconditionError(
        "the block belongs to the process that forked this one: have that transfer it");
  }
  return absl::OkStatus();
}

absl::Status Block::CheckOwned() const {
  HF_RETURN_IF_ERROR(CheckUsable());
  if (!owned()) return absl::PermissionDeniedError("this handle is a reader's, not the owner's");
  return absl::OkStatus();
}

absl::Status Block::Resize(uint64_t size) {
  HF_RETURN_IF_ERROR(CheckOwned());
  v1::ResizeRequest request;
  v1::ResizeResponse response;
  request.set_offset(offset_);
  request.set_id(id_);
  request.set_size(std::max<uint64_t>(size, 1));
  const absl::Status status = session_->channel().Change("Resize", request, response).status();
  if (status.ok()) {
    size_ = response.block().size();
    length_ = size;
  } else if (internal::IsUnanswered(status)) {  // It may have shrunk.
    size_ = std::min(size_, size);
    length_ = std::min(length_, size);
  }
  if (!absl::IsResourceExhausted(status)) return status;

  HF_ASSIGN_OR_RETURN(Block moved, session_->Allocate(size, {.alignment = alignment_}));
  std::memcpy(moved.data_, data_, std::min(size_, moved.size_));
  moved.metadata_ = std::move(metadata_);
  *this = std::move(moved);
  return absl::OkStatus();
}

absl::StatusOr<Receipt> Block::Transfer(const Recipient& to) {
  HF_RETURN_IF_ERROR(CheckOwned());
  v1::TransferRequest request;
  v1::TransferResponse response;
  request.set_offset(offset_);
  request.set_id(id_);
  request.set_to_pid(to.pid);
  request.set_to_owner_id(to.owner_id);
  const absl::Status status = session_->channel().Change("Transfer", request, response).status();
  if (internal::IsUnanswered(status)) Drop();
  HF_RETURN_IF_ERROR(status);
  session_ = nullptr;
  return Receipt{offset_, id_, length_};
}

absl::Status Block::Publish(const std::string& name, const PublishOptions& options) {
  HF_RETURN_IF_ERROR(CheckOwned());
  HF_RETURN_IF_ERROR(internal::CheckName(name));
  v1::PublishRequest request;
  v1::PublishResponse response;
  request.set_offset(offset_);
  request.set_id(id_);
  request.set_name(name);
  request.set_keep(options.keep);
  request.set_metadata(options.metadata);
  request.set_length(length_);
  const auto ticket = session_->channel().Change("Publish", request, response);
  if (options.keep && ticket.ok()) reference_ = *ticket;
  if (options.keep && internal::IsUnanswered(ticket.status())) Drop();
  return ticket.status();
}

absl::StatusOr<Loan> Block::Lend() const {
  HF_RETURN_IF_ERROR(CheckUsable());
  v1::LendRequest request;
  v1::LendResponse response;
  request.set_offset(offset_);
  request.set_id(id_);
  HF_ASSIGN_OR_RETURN(const uint64_t ticket,
                      session_->channel().Acquire("Lend", request, response, absl::ZeroDuration()));
  return Loan{offset_, length_, response.lender_id(), ticket};
}

absl::StatusOr<Block> Block::Reopen() const {
  HF_ASSIGN_OR_RETURN(const Loan loan, Lend());
  absl::StatusOr<Block> reader = session_->Borrow(loan);
  if (!reader.ok()) session_->channel().Release({offset_, id_, loan.ticket});
  return reader;
}

}  // namespace headfirst
