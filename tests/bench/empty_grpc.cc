// gRPC's runtime does not survive fork(), so both ends live in processes of their own.
#include <grpcpp/create_channel.h>
#include <grpcpp/server_builder.h>

#include "empty.grpc.pb.h"
#include "tests/bench/contenders.h"

namespace headfirst::bench {
namespace {

using yardstick::Empty;

struct Service : yardstick::Idle::Service {
  grpc::Status Nothing(grpc::ServerContext*, const Empty*, Empty*) override { return {}; }
};

struct Server {
  const testing::Scratch scratch;
  const std::string address = "unix://" + scratch.path() + "/socket";
  const testing::Process process{[this](const testing::Line& parent) {
    Service service;
    grpc::ServerBuilder builder;
    builder.AddListeningPort(address, grpc::InsecureServerCredentials()).RegisterService(&service);
    const auto server = builder.BuildAndStart();
    parent.Say();
    server->Wait();
    return true;
  }};
};

}  // namespace

Contender EmptyGrpc(int calls) {
  const auto server = std::make_shared<Server>();
  server->process.line().Hear();
  const Contender client = InProcesses("empty-grpc", 1, [&](const auto& start_together) {
    static const auto stub = yardstick::Idle::NewStub(
        grpc::CreateChannel(server->address, grpc::InsecureChannelCredentials()));
    start_together();
    std::vector<double> times(calls);
    for (double& time : times) {
      const double start = NowNanoseconds();
      grpc::ClientContext context;
      Empty empty;
      if (!stub->Nothing(&context, Empty(), &empty).ok()) throw std::runtime_error("a call failed");
      time = NowNanoseconds() - start;
    }
    return Median(times);
  });
  return {client.name, [server, client] { return client.run(); }};
}

}  // namespace headfirst::bench
