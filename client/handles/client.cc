#include "headfirst/client.h"

#include "client/handles/replies.h"
#include "client/session/lineage.h"
#include "core/support/status_macros.h"

namespace headfirst {

using internal::Session;

absl::StatusOr<Client> Client::Connect(const ClientOptions& options) {
  HF_ASSIGN_OR_RETURN(auto session, Session::Attach(options, nullptr));
  return Client(std::make_shared<internal::Lineage>(std::move(session)));
}

absl::StatusOr<Block> Client::Allocate(uint64_t size, const AllocateOptions& options) const {
  HF_ASSIGN_OR_RETURN(Session * session, lineage_->Current());
  return session->Allocate(size, options);
}

absl::StatusOr<BatchResult> Client::Batch(std::span<Block> frees, std::span<const uint64_t> sizes,
                                          uint64_t alignment) const {
  HF_ASSIGN_OR_RETURN(Session * session, lineage_->Current());
  return session->Batch(frees, sizes, alignment);
}

absl::StatusOr<std::vector<Block>> Client::AllocateMany(std::span<const uint64_t> sizes,
                                                        uint64_t alignment) const {
  HF_ASSIGN_OR_RETURN(BatchResult result, Batch({}, sizes, alignment));
  std::vector<Block> blocks;
  blocks.reserve(sizes.size());
  for (absl::StatusOr<Block>& block : result.blocks) {
    if (!block.ok()) return block.status();
    blocks.push_back(*std::move(block));
  }
  return blocks;
}

absl::Status Client::FreeMany(std::span<Block> blocks) const {
  HF_ASSIGN_OR_RETURN(const BatchResult result, Batch(blocks, {}));
  for (const absl::Status& freed : result.freed) HF_RETURN_IF_ERROR(freed);
  return absl::OkStatus();
}

absl::StatusOr<Block> Client::Open(const std::string& name, const OpenOptions& options) const {
  HF_ASSIGN_OR_RETURN(Session * session, lineage_->Current());
  return session->Open(name, options);
}

absl::Status Client::Unpublish(const std::string& name) const {
  HF_RETURN_IF_ERROR(internal::CheckName(name));
  HF_ASSIGN_OR_RETURN(Session * session, lineage_->Current());
  v1::UnpublishRequest request;
  v1::UnpublishResponse response;
  request.set_name(name);
  return session->channel().Change("Unpublish", request, response).status();
}

absl::StatusOr<Block> Client::Adopt(const Receipt& receipt) const {
  HF_ASSIGN_OR_RETURN(Session * session, lineage_->Current());
  return session->Adopt(receipt);
}

absl::StatusOr<Block> Client::Borrow(const Loan& loan) const {
  HF_ASSIGN_OR_RETURN(Session * session, lineage_->Current());
  return session->Borrow(loan);
}

absl::Status Client::CancelLoans() const {
  HF_ASSIGN_OR_RETURN(Session * session, lineage_->Current());
  v1::BatchRequest request;
  v1::BatchResponse response;
  request.set_cancel_loans(true);
  return session->channel().Exchange(request, response);
}

absl::StatusOr<Owner> Client::Identify() const {
  HF_ASSIGN_OR_RETURN(const Session* session, lineage_->Current());
  return session->owner();
}

std::span<std::byte> Client::region() const { return lineage_->region(); }

absl::StatusOr<Stats> Client::GetStats() const {
  HF_ASSIGN_OR_RETURN(Session * session, lineage_->Current());
  v1::Stats stats;
  HF_RETURN_IF_ERROR(session->channel().Ask("GetStats", v1::GetStatsRequest(), stats));
  return internal::FromProto(stats);
}

absl::StatusOr<std::vector<LayoutRow>> Client::GetLayout() const {
  HF_ASSIGN_OR_RETURN(Session * session, lineage_->Current());
  HF_ASSIGN_OR_RETURN(const v1::GetLayoutResponse layout,
                      internal::ReadLayout([&](const auto& request, auto& page) {
                        return session->channel().Ask("GetLayout", request, page);
                      }));
  return internal::FromProto(layout.rows());
}

absl::StatusOr<std::vector<OwnerUsage>> Client::ListOwners() const {
  HF_ASSIGN_OR_RETURN(Session * session, lineage_->Current());
  v1::ListOwnersResponse response;
  HF_RETURN_IF_ERROR(session->channel().Ask("ListOwners", v1::ListOwnersRequest(), response));
  return internal::FromProto(response.owners());
}

absl::StatusOr<Verdict> Client::Verify() const {
  HF_ASSIGN_OR_RETURN(Session * session, lineage_->Current());
  v1::VerifyResponse response;
  HF_RETURN_IF_ERROR(session->channel().Ask("Verify", v1::VerifyRequest(), response));
  return Verdict{response.ok(), internal::FromProto(response.damaged()), response.damaged_count()};
}

}  // namespace headfirst
