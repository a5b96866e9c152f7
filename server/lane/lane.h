// The daemon's end of one lane: it reads requests, and is the Call that their handlers answer.
#pragma once

#include <functional>

#include "core/support/lane.h"
#include "server/service/call.h"

namespace headfirst::server {

// The client may change any byte of the memory at any time. So each is copied once, and only the
// copy is checked and used.
class Lane final : public Call {
 public:
  enum class Outcome { kIdle, kServed, kMalformed };

  // `methods` is by bare name, such as "Free". `wake_client` runs when a sleeping client has a
  // reply.
  Lane(lane::Memory& memory, uint64_t owner_id, const Routes& methods,
       std::function<void()> wake_client)
      : memory_(memory),
        owner_id_(owner_id),
        methods_(methods),
        wake_client_(std::move(wake_client)) {}
  Lane(const Lane&) = delete;
  ~Lane() { CancelCall(); }

  bool HasRequest() const { return memory_.written != read_; }
  // Of the last request. A quiet batch, and a call that has failed, are neither.
  bool HasWaitingCall() const { return on_end_ != nullptr; }
  bool Succeeded() const { return succeeded_; }
  // Handles the next request, if there is one. After kMalformed the lane is of no more use.
  Outcome Serve();

  std::optional<Credentials> credentials() const override {
    return Credentials{false, owner_id_, ticket_};
  }
  absl::string_view Header(absl::string_view) const override { return ""; }
  bool Parse(google::protobuf::MessageLite& request) override;
  void Reply(const google::protobuf::MessageLite& response) override;
  void Skip() override { on_end_ = nullptr; }
  void Finish(const absl::Status& status) override;
  bool sending() const override { return false; }
  void OnEnd(std::function<void()> callback) override { on_end_ = std::move(callback); }

 private:
  void CancelCall();
  // The reply's bytes are in place.
  void Announce(absl::StatusCode code, size_t bytes);

  lane::Memory& memory_;
  const uint64_t owner_id_;
  const Routes& methods_;
  const std::function<void()> wake_client_;
  lane::Position read_ = 0;  // The end of the last request, which is the one that may be answered.
  bool succeeded_ = false;
  uint64_t ticket_ = 0;
  absl::string_view message_;  // Valid while its handler runs.
  std::function<void()> on_end_;
};

}  // namespace headfirst::server
