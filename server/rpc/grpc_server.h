// gRPC itself: one thread and one completion queue. Only its .cc file includes gRPC's headers.
#pragma once

#include <chrono>
#include <functional>
#include <memory>
#include <string>
#include <vector>

#include <absl/status/statusor.h>

#include "core/support/handles.h"
#include "server/service/call.h"
#include "server/system/access.h"

namespace headfirst::server {

// Every handler, posted task and chore runs on the serving thread, so what they touch needs no
// lock.
class GrpcServer {
 public:
  // Runs whenever `period()` has passed since it last did.
  struct Chore {
    std::function<std::chrono::milliseconds()> period;
    std::function<void()> run;
    std::chrono::steady_clock::time_point last_run;
  };

  struct Config {
    Routes routes;
    const Access* access = nullptr;
    // PEM. Empty for plain TCP.
    std::string tls_cert;
    std::string tls_key;
    // How long to look for the next request before sleeping.
    std::chrono::microseconds poll{0};
    std::vector<Chore> chores;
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
