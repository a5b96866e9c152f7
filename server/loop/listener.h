// A listening socket whose connections the loop accepts.
#pragma once

#include <functional>
#include <memory>
#include <string>

#include "server/loop/loop.h"
#include "server/system/directory.h"

namespace headfirst::server {

// It goes on working when descriptors run out, which gRPC's own listener does not.
class Listener {
 public:
  // Gets each connection. `spare` says that it has the last descriptor, and must be closed at once.
  using Handler = std::function<void(UniqueFd connection, bool spare)>;

  Listener(Loop& loop, UniqueFd socket, Handler handler) ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock);
  // A Unix socket for the clients, in place of whatever an earlier daemon left as `entry`.
  static absl::StatusOr<std::unique_ptr<Listener>> InDirectory(Loop& loop,
                                                               const Directory& directory,
                                                               std::string entry, Handler handler)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock);
  Listener(const Listener&) = delete;
  ~Listener() { loop_.Unwatch(socket_.get()); }

  // Listens anew if the entry has been deleted or replaced. REQUIRES: it is from InDirectory.
  absl::Status Restore() ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock);

 private:
  absl::Status Bind() ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock);
  void Use(UniqueFd socket) ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock);
  void Accept() ABSL_EXCLUSIVE_LOCKS_REQUIRED(loop_lock);

  Loop& loop_;
  const Handler handler_;
  UniqueFd socket_ ABSL_GUARDED_BY(loop_lock);
  // Given up for a moment when descriptors run out, to accept a connection and tell it so.
  UniqueFd spare_ ABSL_GUARDED_BY(loop_lock);
  const Directory* directory_ = nullptr;
  std::string entry_;
  UniqueFd entry_file_ ABSL_GUARDED_BY(loop_lock);  // To notice its replacement.
};

}  // namespace headfirst::server
