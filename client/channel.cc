#include "client/channel.h"

#include "core/status_macros.h"
#include "headfirst/v1/allocator.pb.h"

namespace headfirst::internal {

Channel::~Channel() {
  v1::DetachResponse response;
  Ask("Detach", v1::DetachRequest(), response).IgnoreError();
}

absl::Status Channel::Ask(const std::string& method, const Message& request, Message& response) {
  const std::lock_guard lock(mutex_);
  return connection_->Call(method, metadata_, request, response, Patience::For(options_.timeout));
}

absl::StatusOr<uint64_t> Channel::Change(const std::string& method, const Message& request,
                                         Message& response) {
  HF_RETURN_IF_ERROR(Ask(method, request, response));
  return next_ticket_++;
}

absl::StatusOr<uint64_t> Channel::Acquire(const std::string& method, const Message& request,
                                          Message& response, absl::Duration wait) {
  if (wait <= absl::ZeroDuration()) return Change(method, request, response);
  HF_ASSIGN_OR_RETURN(const auto connection, Connection::Open(options_.dir));
  HF_RETURN_IF_ERROR(connection->Call(method, metadata_, request, response, Patience::For(wait)));
  return next_ticket_++;
}

absl::Status Channel::ReleaseNow(const Holding& holding) {
  if (holding.reference != 0) {
    v1::CloseRequest request;
    v1::CloseResponse response;
    request.set_offset(holding.offset);
    request.set_id(holding.id);
    return Ask("Close", request, response);
  }
  v1::FreeRequest request;
  v1::FreeResponse response;
  request.set_offset(holding.offset);
  request.set_id(holding.id);
  HF_RETURN_IF_ERROR(Ask("Free", request, response));
  if (response.result() == v1::FREED) return absl::OkStatus();
  return absl::NotFoundError("the block was no longer this client's: it was freed by force");
}

}  // namespace headfirst::internal
