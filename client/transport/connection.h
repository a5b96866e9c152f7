// gRPC calls over one Unix socket, on nghttp2.
//
// gRPC's own client keeps threads and global state that do not survive fork(). This one has
// neither: it runs on the calling thread, and all that it knows is in the object.
#pragma once

#include <chrono>
#include <functional>
#include <memory>
#include <string>
#include <vector>

#include <absl/status/statusor.h>
#include <absl/time/time.h>

#include "client/process/fork.h"
#include "client/transport/transport.h"

struct nghttp2_session;

namespace headfirst::internal {

using Metadata = std::vector<std::pair<std::string, std::string>>;

// Not thread-safe. After a failure for which IsUnanswered, only destruction is safe, unless the
// failure came from a Deadline.
class Connection {
 public:
  // The state of one call.
  struct Stream {
    int32_t id = 0;
    std::string outbox;
    size_t sent = 0;
    bool last_queued = false;
    std::string inbox;
    absl::StatusCode code = absl::StatusCode::kUnavailable;
    std::string message = "the daemon dropped the call";
    bool closed = false;
  };

  // UNAVAILABLE, at once, if no daemon listens in the directory. One that has yet to accept earlier
  // connections is waited for.
  static absl::StatusOr<std::unique_ptr<Connection>> Open(
      const std::string& directory, const Deadline& deadline = Deadline::After(absl::Seconds(30)));
  // The same for a daemon that was there before, which changes the advice in an error.
  static absl::StatusOr<std::unique_ptr<Connection>> Reopen(const std::string& directory,
                                                            const Deadline& deadline);
  ~Connection();

  // A unary call. `method` is a name in headfirst.v1.Allocator, or a full path.
  absl::Status Call(const std::string& method, const Metadata& metadata, const Message& request,
                    Message& response, const Deadline& deadline);

  // Starts a streaming call, which lasts until End.
  Stream& Begin(const std::string& method, const Metadata& metadata);
  // Queues a message, and writes what the socket takes without waiting.
  void Send(Stream& stream, const Message& message, bool last = false);
  // Waits for the stream's next message. OUT_OF_RANGE if it ended well instead.
  absl::Status Receive(Stream& stream, Message& message, const Deadline& deadline);
  void End(Stream& stream);

  // Whether something queued has yet to reach the socket.
  bool congested(const Stream& stream) const { return !wire_.empty() || !stream.outbox.empty(); }
  int fd() const { return socket_.get(); }

 private:
  struct Callbacks;

  static absl::StatusOr<std::unique_ptr<Connection>> Connect(const std::string& directory,
                                                             const Deadline& deadline, bool again);
  explicit Connection(PrivateFd socket);
  void Flush();
  // Returns whether anything came, or the connection broke.
  bool Drain();
  absl::Status Await(const std::function<bool()>& done, const Deadline& deadline);

  PrivateFd socket_;
  nghttp2_session* http2_ = nullptr;
  std::vector<std::unique_ptr<Stream>> streams_;
  std::string wire_;  // Frames that the socket has not taken yet.
  std::vector<uint8_t> buffer_;
  absl::Status broken_;
};

}  // namespace headfirst::internal
