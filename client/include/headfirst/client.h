// The C++ client of headfirstd.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include <absl/status/statusor.h>
#include <absl/time/time.h>

#include "headfirst/block.h"
#include "headfirst/inspection.h"
#include "headfirst/options.h"
#include "headfirst/pipe.h"
#include "headfirst/queue.h"
#include "headfirst/sync.h"

namespace headfirst {

// A result for each item of a batch, in the order given.
struct BatchResult {
  std::vector<absl::Status> freed;
  std::vector<absl::StatusOr<Block>> blocks;
};

// An attached owner: its blocks return to the heap when the process ends, however it ends.
// Thread-safe, and copies are the same owner. Each Connect makes another.
//
// After fork(), the child's copy becomes an owner of its own on first use.
class Client {
 public:
  // UNAVAILABLE if no daemon serves the directory.
  static absl::StatusOr<Client> Connect(const ClientOptions& options = {});

  // The bytes are not cleared. A size of 0 is taken as 1. RESOURCE_EXHAUSTED if there is no room.
  absl::StatusOr<Block> Allocate(uint64_t size, const AllocateOptions& options = {}) const;

  // Frees blocks, emptying their handles, and then allocates others: one round trip for each
  // 65,536.
  absl::StatusOr<BatchResult> Batch(std::span<Block> frees, std::span<const uint64_t> sizes,
                                    uint64_t alignment = 8) const;
  // All of the blocks, or none.
  absl::StatusOr<std::vector<Block>> AllocateMany(std::span<const uint64_t> sizes,
                                                  uint64_t alignment = 8) const;
  // Frees them all, and returns the first failure.
  absl::Status FreeMany(std::span<Block> blocks) const;

  // A handle on a published block, which keeps it intact whatever its owner does.
  absl::StatusOr<Block> Open(const std::string& name, const OpenOptions& options = {}) const;
  // The same, but first makes a kept block of zeros if nothing has the name. Of several who race,
  // one makes it, and the others wait. INVALID_ARGUMENT if the block that is there has another
  // size. Its metadata is for the caller to check.
  absl::StatusOr<Block> OpenOrCreate(const std::string& name, uint64_t size,
                                     const CreateOptions& options = {}) const;
  absl::Status Unpublish(const std::string& name) const;
  // The handle for a block that was transferred to this owner. Adopt it once.
  absl::StatusOr<Block> Adopt(const Receipt& receipt) const;
  // A reader's handle on a lent block. NOT_FOUND the second time.
  absl::StatusOr<Block> Borrow(const Loan& loan) const;
  // A reader's handle on a block that someone else keeps alive. NOT_FOUND once it has gone.
  absl::StatusOr<Block> Resolve(const BlockRef& ref) const;
  // Ends one of this owner's loans, unless it has been borrowed. It does not wait.
  absl::Status CancelLoan(const Loan& loan) const;
  // Ends all of this owner's loans that have not been borrowed.
  absl::Status CancelLoans() const;

  // Each of these is made by the first to name it, and lasts while somebody has it open or, for a
  // queue, while it has messages. ALREADY_EXISTS if the name stands for something else, and
  // INVALID_ARGUMENT if it has other `parties` or another `maxsize`. For those, 0 accepts what it
  // has.
  absl::StatusOr<headfirst::Barrier> Barrier(const std::string& name, uint32_t parties) const;
  absl::StatusOr<headfirst::Lock> Lock(const std::string& name) const;
  absl::StatusOr<headfirst::Queue> Queue(const std::string& name, uint32_t maxsize = 0) const;
  absl::StatusOr<headfirst::Queue> Queue(const std::string& name,
                                         const QueueOptions& options) const;

  // The first two owners that name a pipe get its two ends, and what the first sends waits for the
  // second. `size` is that of each ring, up to 16 MiB, and 0 means 64 KiB. The first owner's
  // counts.
  absl::StatusOr<headfirst::Pipe> Pipe(const std::string& name, uint64_t size = 0) const;
  // Both ends of a new pipe, for a thread or a forked child to use one of them.
  absl::StatusOr<std::pair<headfirst::Pipe, headfirst::Pipe>> PipePair(uint64_t size = 0) const;

  // Who this is, for others to transfer blocks to.
  absl::StatusOr<Owner> Identify() const;
  // The whole region, for following offsets. Valid while this Client or one of its blocks lives.
  // Once this is called, a memory checker no longer reports the use of a freed block.
  std::span<std::byte> region() const;

  // Tells the region from the others of this machine, and from earlier ones in its directory.
  uint64_t region_id() const;
  // Of the file `region`. Another there means that this region has ended.
  uint64_t region_inode() const;

  absl::StatusOr<Stats> GetStats() const;
  // Every block, from left to right.
  absl::StatusOr<std::vector<LayoutRow>> GetLayout() const;
  absl::StatusOr<std::vector<OwnerUsage>> ListOwners() const;
  // Looks for overwritten headers, which tell of overruns.
  absl::StatusOr<Verdict> Verify() const;

  // For the library itself: region(), without telling a memory checker.
  std::span<std::byte> mapped_bytes() const;

 private:
  friend internal::Session& SessionOf(const Client& client) { return *client.session_; }
  explicit Client(std::shared_ptr<internal::Session> session) : session_(std::move(session)) {}

  std::shared_ptr<internal::Session> session_;
};

}  // namespace headfirst
