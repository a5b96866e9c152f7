// A call as its handler sees it, whichever way it came in.
#pragma once

#include <functional>
#include <optional>
#include <string>

#include <absl/container/flat_hash_map.h>
#include <absl/status/status.h>
#include <absl/strings/string_view.h>

#include "core/support/text.h"
#include "server/rules/credentials.h"

namespace google::protobuf {
class MessageLite;
}

namespace headfirst::server {

// Used only with the loop's lock. A handler answers each request with one of Reply, Skip and
// Finish, at once or later. To keep the call for later, it must set OnEnd.
class Call {
 public:
  // What the way in has established already. Without that, the metadata says who the caller is.
  virtual std::optional<Credentials> credentials() const { return std::nullopt; }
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

  // Runs if the call ends unanswered, and may run after an answer. The Call is invalid afterwards.
  virtual void OnEnd(std::function<void()> callback) = 0;

 protected:
  ~Call() = default;
};

// What a caller is told. A longer text would overflow a gRPC client's limit on metadata.
inline std::string ErrorText(const absl::Status& status) {
  constexpr size_t kMaxBytes = 2000;
  return Printable(status.message().substr(0, kMaxBytes));
}

struct Route {
  enum class Shape { kUnary, kTwoWayStream, kServerStream };
  Shape shape = Shape::kUnary;
  std::function<void(Call&)> handle;
};

// By path, such as "/headfirst.v1.Allocator/Free".
using Routes = absl::flat_hash_map<std::string, Route>;

}  // namespace headfirst::server
