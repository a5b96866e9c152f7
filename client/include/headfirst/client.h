// The C++ client of headfirstd.
#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <vector>

#include <absl/status/statusor.h>
#include <absl/time/time.h>

#include "headfirst/block.h"
#include "headfirst/inspection.h"

namespace headfirst {

struct ClientOptions {
  // The daemon's directory. Empty means $HEADFIRST_DIR, or else /dev/shm/headfirst-<uid>.
  std::string dir;
  // Shown beside the PID in layouts and errors. Empty means the program's name.
  std::string label;
  // How long a call waits for the daemon's answer.
  absl::Duration timeout = absl::Seconds(30);
};

struct AllocateOptions {
  // Of the block's address: a power of two up to 2 MiB.
  uint64_t alignment = 8;
};

// One owner's connection to a daemon, and its mapping of the region. Thread-safe.
class Client {
 public:
  // UNAVAILABLE if no daemon serves the directory.
  static absl::StatusOr<Client> Connect(const ClientOptions& options = {});

  // The bytes are not cleared. A size of 0 is taken as 1. RESOURCE_EXHAUSTED if there is no room.
  absl::StatusOr<Block> Allocate(uint64_t size, const AllocateOptions& options = {});

  absl::StatusOr<Stats> GetStats();
  // Every block, from left to right.
  absl::StatusOr<std::vector<LayoutRow>> GetLayout();

 private:
  explicit Client(std::shared_ptr<internal::Session> session) : session_(std::move(session)) {}

  std::shared_ptr<internal::Session> session_;
};

}  // namespace headfirst
