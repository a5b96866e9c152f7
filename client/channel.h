// An attached owner's calls to the daemon.
#pragma once

#include <atomic>
#include <memory>
#include <mutex>
#include <string>

#include "client/connection.h"
#include "core/directory.h"
#include "headfirst/client.h"

namespace headfirst::internal {

// A block to free or, with a reference, to close.
struct Holding {
  uint64_t offset = 0;
  uint64_t id = 0;
  uint64_t reference = 0;  // The ticket of the call that opened it.
};

// Thread-safe. Detaches when it goes.
class Channel {
 public:
  Channel(ClientOptions options, std::string secret, std::unique_ptr<Connection> connection)
      : options_(std::move(options)),
        metadata_{{kOwnerHeader, std::move(secret)}},
        connection_(std::move(connection)) {}
  ~Channel();

  // A call that does no harm if repeated.
  absl::Status Ask(const std::string& method, const Message& request, Message& response);
  // A call that changes names or owners. Returns its ticket, which no other call has.
  absl::StatusOr<uint64_t> Change(const std::string& method, const Message& request,
                                  Message& response);
  // A call that gains a block or a reference. With a `wait`, it does not hold up other threads.
  absl::StatusOr<uint64_t> Acquire(const std::string& method, const Message& request,
                                   Message& response, absl::Duration wait);

  void Release(const Holding& holding) { ReleaseNow(holding).IgnoreError(); }
  absl::Status ReleaseNow(const Holding& holding);

 private:
  const ClientOptions options_;
  const Metadata metadata_;
  std::atomic<uint64_t> next_ticket_ = 1;
  std::mutex mutex_;
  std::unique_ptr<Connection> connection_;
};

}  // namespace headfirst::internal
