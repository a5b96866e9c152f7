// The sockets that gRPC has been handed. It says neither when it closes one nor which one a call is
// on, and has no way to hang up on one.
#pragma once

#include <sys/types.h>

#include <cstddef>

#include <absl/container/flat_hash_map.h>

namespace headfirst::server {

// Not thread-safe: the loop's lock covers it.
class Connections {
 public:
  // False if kMaxConnections are open.
  bool Add(int socket);

  // A socket is stalled while it is too full to write to. The length of a stall is counted in the
  // bytes of replies that the daemon has made meanwhile, so it does not depend on anyone's speed.
  // This adds `bytes` to the stall of each full socket, and ends the others'.
  void ExtendStalls(size_t bytes);
  // Ends every stall. Call it instead of ExtendStalls while stalls do not matter.
  void ForgetStalls() { stalls_.clear(); }
  void HangUpOnStallsOver(size_t bytes);

 private:
  // A connection is open while its descriptor has its inode.
  absl::flat_hash_map<int, ino_t> inodes_;
  absl::flat_hash_map<int, size_t> stalls_;
};

}  // namespace headfirst::server
