// The standard health service. gRPC's own would run on threads of its own, outside the token check.
#pragma once

#include <functional>

#include <absl/container/flat_hash_map.h>

#include "server/service/call.h"

namespace headfirst::server {

class HealthService {
 public:
  // `check` says what is wrong, if anything.
  explicit HealthService(std::function<absl::Status()> check) : check_(std::move(check)) {}

  void AddTo(Routes& routes);

  // Runs the check, logs a change and tells the watchers. Returns whether all is well.
  bool Refresh();

 private:
  void Check(Call& call);
  void Watch(Call& call);

  std::function<absl::Status()> check_;
  absl::Status health_;
  absl::flat_hash_map<Call*, bool> watchers_;  // With what each was last told.
};

}  // namespace headfirst::server
