// One attached owner in one process: what a Client and its Blocks share.
#pragma once

#include <atomic>
#include <memory>
#include <string>

#include "client/process/mapping.h"
#include "client/process/owner_lock.h"
#include "client/session/channel.h"
#include "headfirst/client.h"
#include "headfirst/v1/allocator.pb.h"

namespace headfirst::internal {

// Thread-safe. In a forked child, only the const methods may be used.
class Session : public std::enable_shared_from_this<Session> {
 public:
  // Maps the region, unless `mapping` is given.
  static absl::StatusOr<std::shared_ptr<Session>> Attach(ClientOptions options,
                                                         std::shared_ptr<const Mapping> mapping);
  absl::StatusOr<std::shared_ptr<Session>> AttachChild() const {
    ClientOptions options = options_;
    options.wait_for_daemon = options.timeout;  // It may be restarting.
    return Attach(options, mapping_);
  }

  bool inherited() const { return generation_ != ForkGeneration(); }
  const Owner& owner() const { return owner_; }
  std::span<std::byte> region() const { return mapping_->bytes; }

  Channel& channel() { return *channel_; }

  absl::StatusOr<Block> Allocate(uint64_t length, const AllocateOptions& options);
  // In session_batch.cc.
  absl::StatusOr<BatchResult> Batch(std::span<Block> frees, std::span<const uint64_t> sizes,
                                    uint64_t alignment);
  static absl::Status StatusOfFree(int result);

  absl::StatusOr<Block> Open(const std::string& name, const OpenOptions& options);
  absl::StatusOr<Block> Adopt(const Receipt& receipt);
  absl::StatusOr<Block> Borrow(const Loan& loan);

 private:
  Session() = default;

  absl::StatusOr<v1::Block> GetBlock(uint64_t offset, uint64_t id);
  // One attempt, with a lock file of its own.
  absl::Status Introduce(Connection& connection, v1::AttachResponse& response);

  Block MakeBlock(uint64_t offset, uint64_t size, uint64_t id, uint64_t length,
                  uint64_t alignment) {
    Block block;
    block.session_ = shared_from_this();
    block.data_ = region().data() + offset;
    block.offset_ = offset;
    block.size_ = size;
    block.id_ = id;
    block.length_ = length;
    block.alignment_ = alignment;
    return block;
  }
  // For a block whose alignment was another's choice.
  Block MakeBlock(const v1::Block& block, uint64_t length);

  const uint64_t generation_ = ForkGeneration();
  ClientOptions options_;
  Owner owner_;
  std::shared_ptr<const Mapping> mapping_;
  OwnerLock lock_;
  std::unique_ptr<Channel> channel_;
};

}  // namespace headfirst::internal
