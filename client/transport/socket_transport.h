// An owner's connection, with its Pipeline stream. Both are made when needed, again and again.
#pragma once

#include <memory>
#include <string>

#include "client/transport/connection.h"
#include "headfirst/v1/allocator.pb.h"

namespace headfirst::internal {

// Each call makes one attempt: UNAVAILABLE means that the connection is gone. Not thread-safe.
class Line {
 public:
  // `connection` may be null.
  Line(std::string directory, std::string secret, std::unique_ptr<Connection> connection = nullptr)
      : directory_(std::move(directory)),
        secret_(std::move(secret)),
        connection_(std::move(connection)) {}

  // Another line of the same owner.
  std::unique_ptr<Line> Clone() const { return std::make_unique<Line>(directory_, secret_); }

  // A `ticket` of 0 is none.
  absl::Status Call(const std::string& method, uint64_t ticket, const Message& request,
                    Message& response, const Deadline& deadline);

  // Opens the pipeline if it is not open.
  absl::Status Open();
  bool open() const { return pipeline_ != nullptr; }
  // REQUIRES, for the rest: open().
  bool congested() const { return connection_->congested(*pipeline_); }
  void SendQuietly(const v1::BatchRequest& request) { connection_->Send(*pipeline_, request); }
  // Success shows that every earlier request on the pipeline is done too.
  absl::Status Exchange(const v1::BatchRequest& request, v1::BatchResponse& response,
                        const Deadline& deadline);

 private:
  absl::Status Connect();
  void Disconnect();

  const std::string directory_;
  const std::string secret_;
  std::unique_ptr<Connection> connection_;
  Connection::Stream* pipeline_ = nullptr;
  size_t answers_due_ = 0;  // All but the last are for calls that have stopped waiting.
};

}  // namespace headfirst::internal
