// Hands connections to gRPC, within the daemon's limits.
#pragma once

#include <sys/types.h>

#include <chrono>
#include <string>

#include <absl/container/flat_hash_map.h>

#include "core/support/handles.h"
#include "server/rpc/grpc_server.h"

namespace headfirst::server {

class Acceptor {
 public:
  explicit Acceptor(GrpcServer& server) : server_(server) {}

  // Both are handlers for a Listener.
  void AcceptLocal(UniqueFd connection, bool spare);
  void AcceptTcp(UniqueFd connection, bool spare);

 private:
  // If not, tells the other end why.
  bool Admit(int connection, bool spare);
  bool HasRoomFor(int connection);

  GrpcServer& server_;
  // gRPC does not say when it closes a connection. One is open while its descriptor has its inode.
  absl::flat_hash_map<int, ino_t> connections_;
  std::chrono::steady_clock::time_point next_warning_;
};

}  // namespace headfirst::server
