#include "headfirst/client.h"

#include "client/replies.h"
#include "client/session.h"
#include "core/directory.h"
#include "core/status_macros.h"

namespace headfirst {

absl::StatusOr<Client> Client::Connect(const ClientOptions& options) {
  auto session = std::make_shared<internal::Session>();
  session->options = options;
  HF_ASSIGN_OR_RETURN(const std::string directory, ResolveDirectory(options.dir));
  HF_ASSIGN_OR_RETURN(session->connection, internal::Connection::Open(directory));
  HF_ASSIGN_OR_RETURN(session->mapping, internal::Mapping::Open(directory));
  return Client(std::move(session));
}

absl::StatusOr<Block> Client::Allocate(uint64_t size, const AllocateOptions& options) {
  v1::AllocateRequest request;
  v1::AllocateResponse response;
  request.set_pid(getpid());
  request.set_label(session_->options.label);
  request.set_size(std::max<uint64_t>(size, 1));
  request.set_alignment(options.alignment);
  HF_RETURN_IF_ERROR(session_->Call("Allocate", request, response));
  const v1::Block& block = response.block();
  return session_->MakeBlock(block.offset(), block.size(), size, block.id());
}

absl::StatusOr<Stats> Client::GetStats() {
  v1::Stats stats;
  HF_RETURN_IF_ERROR(session_->Call("GetStats", v1::GetStatsRequest(), stats));
  return internal::FromProto(stats);
}

absl::StatusOr<std::vector<LayoutRow>> Client::GetLayout() {
  HF_ASSIGN_OR_RETURN(const v1::GetLayoutResponse layout,
                      internal::ReadLayout([&](const auto& request, auto& page) {
                        return session_->Call("GetLayout", request, page);
                      }));
  std::vector<LayoutRow> rows;
  for (const v1::LayoutRow& row : layout.rows()) rows.push_back(internal::FromProto(row));
  return rows;
}

Block& Block::operator=(Block&& other) noexcept {
  if (this == &other) return *this;
  std::destroy_at(this);
  return *std::construct_at(this, std::move(other));
}

Block::~Block() { Free().IgnoreError(); }

absl::Status Block::Free() {
  const auto session = std::move(session_);
  if (session == nullptr) return absl::OkStatus();
  v1::FreeRequest request;
  v1::FreeResponse response;
  request.set_pid(getpid());
  request.set_offset(offset_);
  request.set_id(id_);
  HF_RETURN_IF_ERROR(session->Call("Free", request, response));
  return response.result() == v1::FREED ? absl::OkStatus()
                                        : absl::NotFoundError("the block was freed by force");
}

}  // namespace headfirst
