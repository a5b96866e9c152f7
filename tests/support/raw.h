// Calls as a bare gRPC client would make them, without the library's care.
#pragma once

#include <fstream>

#include <google/protobuf/text_format.h>

#include "client/transport/connection.h"
#include "headfirst/v1/allocator.pb.h"
#include "tests/support/process.h"

namespace headfirst::testing {

template <typename Message>
Message Parse(const std::string& text) {
  Message message;
  if (!google::protobuf::TextFormat::ParseFromString(text, &message)) throw std::logic_error(text);
  return message;
}

inline internal::Metadata Admin(const Daemon& daemon) {
  std::string token;
  std::ifstream(daemon.dir() + "/admin.token") >> token;
  return {{"authorization", "Bearer " + token}};
}

template <typename Request, typename Response>
absl::StatusOr<Response> RawCall(const Daemon& daemon, const std::string& method,
                                 const std::string& text, const internal::Metadata& metadata = {}) {
  Response response;
  const absl::Status status = internal::Connection::Open(daemon.dir())
                                  .value()
                                  ->Call(method, metadata, Parse<Request>(text), response,
                                         internal::Deadline::After(absl::Seconds(60)));
  if (!status.ok()) return status;
  return response;
}

}  // namespace headfirst::testing

// RAW(daemon, Allocate, "pid: 1 size: 8") is a StatusOr<v1::AllocateResponse>.
#define RAW(daemon, Method, ...)                                                             \
  (::headfirst::testing::RawCall<v1::Method##Request, v1::Method##Response>(daemon, #Method, \
                                                                            __VA_ARGS__))
