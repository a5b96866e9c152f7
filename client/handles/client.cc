#include "headfirst/client.h"

#include "client/handles/block_calls.h"
#include "client/handles/replies.h"
#include "client/session/session.h"
#include "core/support/status_macros.h"

namespace headfirst {

using internal::Session;

absl::StatusOr<Client> Client::Connect(const ClientOptions& options) {
  HF_ASSIGN_OR_RETURN(auto session, Session::Attach(options));
  return Client(std::move(session));
}

absl::StatusOr<Block> Client::Allocate(uint64_t size, const AllocateOptions& options) const {
  HF_ASSIGN_OR_RETURN(Session * session, session_->Current());
  return internal::Allocate(*session, size, options);
}

absl::StatusOr<Block> Client::Open(const std::string& name, const OpenOptions& options) const {
  HF_ASSIGN_OR_RETURN(Session * session, session_->Current());
  return internal::Open(*session, name, options);
}

absl::Status Client::Unpublish(const std::string& name) const {
  HF_RETURN_IF_ERROR(internal::CheckName(name));
  HF_ASSIGN_OR_RETURN(Session * session, session_->Current());
  wire::UnpublishRequest request;
  wire::UnpublishResponse response;
  request.set_name(name);
  return session->Call("Unpublish", request, response, {internal::Ticket::kSame}).status();
}

absl::StatusOr<Block> Client::Adopt(const Receipt& receipt) const {
  HF_ASSIGN_OR_RETURN(Session * session, session_->Current());
  return internal::Adopt(*session, receipt);
}

absl::StatusOr<Block> Client::Borrow(const Loan& loan) const {
  HF_ASSIGN_OR_RETURN(Session * session, session_->Current());
  return internal::Borrow(*session, loan);
}

absl::StatusOr<Block> Client::Resolve(const BlockRef& ref) const {
  HF_ASSIGN_OR_RETURN(Session * session, session_->Current());
  return internal::Resolve(*session, ref);
}

absl::Status Client::CancelLoan(const Loan& loan) const {
  HF_ASSIGN_OR_RETURN(Session * session, session_->Current());
  if (loan.lender_id != session->owner().id || loan.offset == 0 || loan.ticket == 0) {
    return absl::PermissionDeniedError("the loan is not this client's: only its lender can end it");
  }
  session->Post({.offset = loan.offset, .ticket = loan.ticket & ~internal::kReadOnlyLoan});
  return absl::OkStatus();
}

absl::Status Client::CancelLoans() const {
  HF_ASSIGN_OR_RETURN(Session * session, session_->Current());
  wire::BatchRequest request;
  wire::BatchResponse response;
  request.set_cancel_loans(true);
  return internal::CallBatch(*session, request, response);
}

absl::StatusOr<Owner> Client::Identify() const {
  HF_ASSIGN_OR_RETURN(const Session* session, session_->Current());
  return session->owner();
}

std::span<std::byte> Client::region() const {
  if (internal::Annotations* annotations = internal::Annotations::Get()) annotations->ExposeFreed();
  return session_->region();
}

std::span<std::byte> Client::mapped_bytes() const { return session_->region(); }

uint64_t Client::region_id() const { return session_->region_id(); }

uint64_t Client::region_inode() const { return session_->region_inode(); }

absl::StatusOr<Stats> Client::GetStats() const {
  HF_ASSIGN_OR_RETURN(Session * session, session_->Current());
  wire::Stats stats;
  HF_RETURN_IF_ERROR(session->Call("GetStats", wire::GetStatsRequest(), stats).status());
  return internal::FromProto(stats);
}

absl::StatusOr<std::vector<LayoutRow>> Client::GetLayout() const {
  HF_ASSIGN_OR_RETURN(Session * session, session_->Current());
  const auto layout = internal::ReadLayout<wire::GetLayoutRequest, wire::GetLayoutResponse>(
      [&](const auto& request, auto& page) {
        return session->Call("GetLayout", request, page).status();
      });
  if (!layout.ok()) return layout.status();
  return internal::FromProto(layout->rows());
}

absl::StatusOr<std::vector<OwnerUsage>> Client::ListOwners() const {
  HF_ASSIGN_OR_RETURN(Session * session, session_->Current());
  wire::ListOwnersResponse response;
  HF_RETURN_IF_ERROR(session->Call("ListOwners", wire::ListOwnersRequest(), response).status());
  return internal::FromProto(response.owners());
}

absl::StatusOr<Verdict> Client::Verify() const {
  HF_ASSIGN_OR_RETURN(Session * session, session_->Current());
  wire::VerifyResponse response;
  HF_RETURN_IF_ERROR(session->Call("Verify", wire::VerifyRequest(), response).status());
  return Verdict{response.ok(), internal::FromProto(response.damaged()), response.damaged_count()};
}

}  // namespace headfirst
