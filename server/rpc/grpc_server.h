// gRPC itself: one thread and one completion queue. Only its .cc file includes gRPC's headers.
#pragma once

#include <chrono>
#include <functional>
#include <memory>
#include <string>

#include <absl/status/statusor.h>

#include "core/handles.h"
#include "server/access.h"
#include "server/rpc/call.h"

namespace headfirst::server {

// Every handler, posted task and tick runs on the serving thread, so what they touch needs no lock.
class GrpcServer {
 public:
  struct Config {
    Routes routes;
    const Access* access = nullptr;
    // PEM. Empty for plain TCP.
    std::string tls_cert;
    std::string tls_key;
    // How long to look for the next request before sleeping.
    std::chrono::microseconds poll{0};
    // `tick` runs whenever `tick_period()` has passed since it last did.
    std::function<std::chrono::milliseconds()> tick_period;
    std::function<void()> tick;
  };

  static absl::StatusOr<std::unique_ptr<GrpcServer>> Start(Config config);

  // Cancels the open calls and joins the serving thread.
  virtual ~GrpcServer() = default;

  // Thread-safe, all three.
  virtual void AdoptLocal(UniqueFd connection) = 0;
  virtual void AdoptTcp(UniqueFd connection) = 0;
  virtual void Post(std::function<void()> task) = 0;
};

}  // namespace headfirst::server
