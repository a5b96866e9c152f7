// Accepts connections in gRPC's stead, whose own listener goes deaf for good at one EMFILE.
#pragma once

#include <sys/types.h>

#include <chrono>
#include <thread>

#include <absl/container/flat_hash_map.h>

#include "core/support/handles.h"
#include "server/rpc/grpc_server.h"

namespace headfirst::server {

class Acceptor {
 public:
  // Hands connections to `server`, from a thread of its own, until destroyed. `tcp` may be invalid.
  Acceptor(UniqueFd local, UniqueFd tcp, GrpcServer& server);
  ~Acceptor();

 private:
  void Run();
  // Invalid if there is none, or if it had to be turned away.
  UniqueFd Accept(int listener);
  bool HasRoomFor(int connection);
  void TurnAway(UniqueFd connection, const std::string& why);

  UniqueFd local_;
  UniqueFd tcp_;
  GrpcServer& server_;
  UniqueFd stop_;
  // Given up for a moment when descriptors run out, to accept a connection and tell it so.
  UniqueFd spare_;
  // gRPC does not say when it closes a connection. One is open while its descriptor has its inode.
  absl::flat_hash_map<int, ino_t> connections_;
  std::chrono::steady_clock::time_point next_warning_;
  std::thread thread_;
};

}  // namespace headfirst::server
