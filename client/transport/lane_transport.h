// The transport over a lane. What is too large for one goes over the socket.
#pragma once

#include <memory>
#include <string>

#include <absl/status/statusor.h>

#include "client/process/fork.h"
#include "client/transport/socket_transport.h"
#include "core/support/lane.h"

namespace headfirst::internal {

class LaneTransport final : public Transport {
 public:
  // Asks for a lane over `socket`. Null if the daemon gives none, or it cannot be reached from
  // here.
  static absl::StatusOr<std::unique_ptr<Transport>> Open(Transport& socket,
                                                         const std::string& directory,
                                                         const std::string& secret,
                                                         const Deadline& deadline);

  absl::Status Call(absl::string_view method, uint64_t ticket, const Message& request,
                    Message& response, const Deadline& deadline) override;
  void Post(const Message& batch) override;
  bool congested() const override {
    return offset_ > lane::kMaxRequestBytes / 2 || (socket_ && socket_->congested());
  }
  bool broken() const override { return broken_ || (socket_ && socket_->broken()); }

 private:
  LaneTransport(std::string directory, std::string secret, PrivateFd wakeups,
                PrivateMapping mapping)
      : directory_(std::move(directory)),
        secret_(std::move(secret)),
        wakeups_(std::move(wakeups)),
        mapping_(std::move(mapping)) {}

  lane::Memory& memory() const { return *reinterpret_cast<lane::Memory*>(mapping_.get()); }
  // Whether that leaves room for an empty batch, whose answer empties the lane, and for cancelling.
  bool HasRoom(size_t bytes) const;
  // REQUIRES: there is room, and the message's sizes are cached. Returns whether it woke the
  // daemon.
  bool Write(absl::string_view method, uint64_t ticket, const Message* message);
  absl::Status Exchange(absl::string_view method, uint64_t ticket, const Message& request,
                        Message& response, const Deadline& deadline);
  absl::Status Await(bool spin, const Deadline& deadline);
  absl::Status OpenSocket(const Deadline& deadline);

  const std::string directory_;
  const std::string secret_;
  const PrivateFd wakeups_;
  const PrivateMapping mapping_;
  uint32_t round_ = 1;
  size_t offset_ = 0;
  bool broken_ = false;
  std::unique_ptr<SocketTransport> socket_;  // Null until it is needed.
  bool posted_on_socket_ = false;
};

}  // namespace headfirst::internal
