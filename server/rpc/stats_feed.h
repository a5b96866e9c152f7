// The open WatchStats calls.
#pragma once

#include <chrono>

#include <absl/container/flat_hash_map.h>

#include "server/rules/allocator.h"
#include "server/service/call.h"

namespace headfirst::server {

class StatsFeed {
 public:
  static constexpr std::chrono::milliseconds kShortestInterval{50};

  explicit StatsFeed(Allocator& allocator) : allocator_(allocator) {}

  void AddTo(Routes& routes);
  bool empty() const { return watchers_.empty(); }
  // Sends to those whose time has come. One that has not read its last message misses a turn.
  void Send();

 private:
  struct Watcher {
    std::chrono::milliseconds interval;
    std::chrono::steady_clock::time_point due;
  };

  void Watch(Call& call);

  Allocator& allocator_;
  absl::flat_hash_map<Call*, Watcher> watchers_;
};

}  // namespace headfirst::server
