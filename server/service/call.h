// A call as its handler sees it, whichever way it came in.
#pragma once

#include <functional>
#include <string>

#include <absl/container/flat_hash_map.h>
#include <absl/status/status.h>
#include <absl/strings/string_view.h>

namespace google::protobuf {
class MessageLite;
}

namespace headfirst::server {

// Used only with the loop's lock. A handler answers each request with one of Reply, Skip and
// Finish, at once or later. To keep the call for later, it must set OnEnd.
class Call {
 public:
  // The value of a metadata key, or empty.
  virtual absl::string_view Header(absl::string_view key) const = 0;

  // Parses the request. If it is malformed, finishes the call and returns false.
  virtual bool Parse(google::protobuf::MessageLite& request) = 0;

  // Sends a message. That ends a unary call. A two-way stream reads its next request once the
  // message has left, so a client that stops reading holds up only itself.
  virtual void Reply(const google::protobuf::MessageLite& response) = 0;
  // On a two-way stream: reads the next request without a reply to this one.
  virtual void Skip() = 0;
  virtual void Finish(const absl::Status& status) = 0;

  // Whether the last message has yet to leave. Reply must wait for that.
  virtual bool sending() const = 0;

  // Runs when the call is over, for whatever reason. The Call is invalid afterwards.
  virtual void OnEnd(std::function<void()> callback) = 0;

 protected:
  ~Call() = default;
};

struct Route {
  enum class Shape { kUnary, kTwoWayStream, kServerStream };
  Shape shape = Shape::kUnary;
  std::function<void(Call&)> handle;
};

// By path, such as "/headfirst.v1.Allocator/Free".
using Routes = absl::flat_hash_map<std::string, Route>;

}  // namespace headfirst::server
