// The transport over the daemon's Unix socket: batches on a Pipeline stream, the rest as unary
// calls.
#pragma once

#include <memory>
#include <string>

#include "client/transport/connection.h"
#include "client/transport/transport.h"

namespace headfirst::internal {

class SocketTransport final : public Transport {
 public:
  SocketTransport(std::unique_ptr<Connection> connection, std::string secret)
      : connection_(std::move(connection)), secret_(std::move(secret)) {}

  absl::Status Call(absl::string_view method, uint64_t ticket, const Message& request,
                    Message& response, const Deadline& deadline) override;
  void Post(const Message& batch) override;
  bool congested() const override { return pipeline_ && connection_->congested(*pipeline_); }
  bool broken() const override { return broken_; }

 private:
  absl::Status Exchange(const Message& batch, Message& response, const Deadline& deadline);

  const std::unique_ptr<Connection> connection_;
  const std::string secret_;
  Connection::Stream* pipeline_ = nullptr;
  size_t answers_due_ = 0;     // All but the last are for calls that have stopped waiting.
  bool pipeline_done_ = true;  // Whether the daemon is known to have done all that it was sent.
  bool broken_ = false;
};

}  // namespace headfirst::internal
