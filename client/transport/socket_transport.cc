#include "client/transport/socket_transport.h"

#include "core/support/directory.h"
#include "core/support/status_macros.h"

namespace headfirst::internal {

absl::Status Line::Connect() {
  if (connection_ == nullptr) {
    HF_ASSIGN_OR_RETURN(connection_, Connection::Open(directory_));
  }
  return absl::OkStatus();
}

void Line::Disconnect() {
  pipeline_ = nullptr;
  connection_ = nullptr;
}

absl::Status Line::Call(const std::string& method, uint64_t ticket, const Message& request,
                        Message& response, const Deadline& deadline) {
  HF_RETURN_IF_ERROR(Connect());
  Metadata metadata = {{kOwnerHeader, secret_}};
  if (ticket != 0) metadata.emplace_back(kTicketHeader, std::to_string(ticket));
  absl::Status status = connection_->Call(method, metadata, request, response, deadline);
  if (absl::IsUnavailable(status)) Disconnect();
  return status;
}

absl::Status Line::Open() {
  if (open()) return absl::OkStatus();
  HF_RETURN_IF_ERROR(Connect());
  pipeline_ = &connection_->Begin("Pipeline", {{kOwnerHeader, secret_}});
  answers_due_ = 0;
  return absl::OkStatus();
}

absl::Status Line::Exchange(const v1::BatchRequest& request, v1::BatchResponse& response,
                            const Deadline& deadline) {
  connection_->Send(*pipeline_, request);
  for (++answers_due_; answers_due_ != 0; --answers_due_) {
    absl::Status status = connection_->Receive(*pipeline_, response, deadline);
    if (status.ok()) continue;
    if (absl::IsUnavailable(status)) {
      Disconnect();
    } else if (!IsUnanswered(status)) {
      connection_->End(*std::exchange(pipeline_, nullptr));
      if (answers_due_ > 1) return absl::UnavailableError("an earlier call ended the stream");
    }
    return status;
  }
  return absl::OkStatus();
}

}  // namespace headfirst::internal
