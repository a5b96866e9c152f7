// The read-only HTTP side, on libmicrohttpd and a thread of its own.
//
// The map is read 4,096 blocks at a time, so it is not of one instant, and it leaves out the middle
// of vast gaps. The page lists 50 published blocks and 50 other names, and the metrics 1,000
// barriers, locks, queues and pipes. /state is no stable interface. A connection is closed after 10
// idle seconds.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include <absl/status/statusor.h>

#include "core/support/handles.h"
#include "server/http/observer.h"
#include "server/system/access.h"

struct MHD_Daemon;

namespace headfirst::server {

class HttpServer {
 public:
  struct Config {
    const Access& access;
    Observer observer;
    bool loopback = false;
    std::vector<std::string> allowed_hosts;
    // PEM. Empty for plain HTTP.
    std::string tls_cert;
    std::string tls_key;
  };

  static absl::StatusOr<std::unique_ptr<HttpServer>> Start(UniqueFd listener, Config config);
  ~HttpServer();

 private:
  explicit HttpServer(Config config) : config_(std::move(config)) {}

  Config config_;
  MHD_Daemon* daemon_ = nullptr;
};

}  // namespace headfirst::server
