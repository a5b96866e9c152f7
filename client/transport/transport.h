// What a session needs of a way to the daemon.
#pragma once

#include <cstdint>

#include <absl/status/status.h>
#include <absl/strings/string_view.h>

#include "client/transport/deadline.h"

namespace google::protobuf {
class MessageLite;
}

namespace headfirst::internal {

using Message = google::protobuf::MessageLite;

inline constexpr absl::string_view kBatchMethod = "Batch";

// Carries one attached owner's requests, in order. It never retries. Not thread-safe.
class Transport {
 public:
  virtual ~Transport() = default;

  // Calls a method of headfirst.v1.Allocator. A `ticket` of 0 is none. Unless the transport is
  // broken() afterwards, any answer shows that the daemon has also done all that was posted.
  virtual absl::Status Call(absl::string_view method, uint64_t ticket, const Message& request,
                            Message& response, const Deadline& deadline) = 0;

  // Sends a quiet BatchRequest, and waits for nothing.
  virtual void Post(const Message& batch) = 0;
  // Whether something that was posted has yet to leave this process.
  virtual bool congested() const = 0;

  // If so, it is of no more use, and what was posted since the last answer may be lost.
  virtual bool broken() const = 0;
};

}  // namespace headfirst::internal
