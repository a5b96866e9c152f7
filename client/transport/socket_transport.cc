#include "client/transport/socket_transport.h"

#include "core/support/directory.h"
#include "core/support/status_macros.h"
#include "headfirst/wire/allocator.pb.h"

namespace headfirst::internal {

absl::Status SocketTransport::Call(absl::string_view method, uint64_t ticket,
                                   const Message& request, Message& response,
                                   const Deadline& deadline) {
  if (method == kBatchMethod) {
    if (ticket == 0) return Exchange(request, response, deadline);
    // A stream's metadata cannot change, so the ticket goes in the message.
    wire::BatchRequest numbered = static_cast<const wire::BatchRequest&>(request);
    numbered.set_ticket(ticket);
    return Exchange(numbered, response, deadline);
  }
  if (!pipeline_done_) {  // A unary call could overtake it.
    wire::BatchResponse nothing;
    HF_RETURN_IF_ERROR(Exchange(wire::BatchRequest(), nothing, deadline));
  }
  Metadata metadata = {{kOwnerHeader, secret_}};
  if (ticket != 0) metadata.emplace_back(kTicketHeader, std::to_string(ticket));
  absl::Status status =
      connection_->Call(std::string(method), metadata, request, response, deadline);
  broken_ = absl::IsUnavailable(status);
  return status;
}

void SocketTransport::Post(const Message& batch) {
  if (pipeline_ == nullptr) pipeline_ = &connection_->Begin("Pipeline", {{kOwnerHeader, secret_}});
  connection_->Send(*pipeline_, batch);
  pipeline_done_ = false;
}

absl::Status SocketTransport::Exchange(const Message& batch, Message& response,
                                       const Deadline& deadline) {
  Post(batch);
  for (++answers_due_; answers_due_ != 0; --answers_due_) {
    absl::Status status = connection_->Receive(*pipeline_, response, deadline);
    if (status.ok()) continue;
    broken_ = absl::IsUnavailable(status) || !IsUnanswered(status);  // An error ends the stream.
    if (!IsUnanswered(status) && answers_due_ > 1) {
      return absl::UnavailableError("an earlier call ended the stream");
    }
    return status;
  }
  pipeline_done_ = true;
  return absl::OkStatus();
}

}  // namespace headfirst::internal
