#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <span>
#include <string>
#include <type_traits>

#include <absl/status/statusor.h>

#include "headfirst/internal/grant.h"

namespace headfirst {

// Who gets a block. Set one of the two.
struct Recipient {
  uint32_t pid = 0;
  uint64_t owner_id = 0;
};

// What the recipient of a block passes to Client::Adopt. Plain numbers: send them by any means.
struct Receipt {
  uint64_t offset = 0;
  uint64_t id = 0;
  uint64_t length = 0;
};

// What the receiver of a lent block passes to Client::Borrow. Plain numbers too.
struct Loan {
  uint64_t offset = 0;
  uint64_t length = 0;
  uint64_t lender_id = 0;
  uint64_t ticket = 0;
};

// What names a block for Client::Resolve, in any process and any number of times. Plain numbers
// that hold nothing.
struct BlockRef {
  uint64_t offset = 0;
  uint64_t id = 0;
  uint64_t length = 0;
  uint64_t region_id = 0;
  bool readonly = false;
};

struct PublishOptions {
  // The block outlives every process, until it is taken or unpublished. The handle becomes a
  // reader's.
  bool keep = false;
  // For readers, such as a type and a shape. At most 4,096 bytes.
  std::string metadata;
  // Whoever opens the name gets the block as with OpenOptions::readonly. This handle stays
  // writable, and so is that of a process that takes the block.
  bool readonly = false;
};

// A handle on a block of the shared region: its owner's, which frees it when it goes, or a
// reader's, which closes it. Move-only, and for one thread at a time. It keeps the mapping alive,
// so it may outlive its Client. Its destructor does not wait for the daemon.
//
// In a forked child, an inherited handle still gives the bytes for as long as the parent holds the
// block, or the child does: see ClientOptions::inherit. The block stays the parent's, so the child
// can lend and reopen it, but not free, resize, publish or transfer it.
class Block {
 public:
  Block() = default;
  Block(Block&& other) noexcept = default;
  Block& operator=(Block&& other) noexcept;
  ~Block() {
    if (grant_.session) Drop();
  }

  // False for a handle that was default-made, moved from, freed or transferred.
  explicit operator bool() const { return grant_.session != nullptr; }
  // False for a reader's handle.
  bool owned() const { return grant_.session && grant_.reference == 0; }
  // Whether a write to its bytes is SIGSEGV. Its loans, refs and messages are then read-only too.
  bool readonly() const { return grant_.session && grant_.readonly; }
  // Whether it came from the process that forked this one.
  bool inherited() const;

  std::byte* data() const { return grant_.session ? grant_.data : nullptr; }
  // The bytes that were asked for.
  uint64_t length() const { return grant_.session ? grant_.length : 0; }
  // Addressable bytes: at least length(). Until this is called, a memory checker reports an access
  // beyond length().
  uint64_t size() const {
    if (!grant_.session) return 0;
    if (grant_.annotated) [[unlikely]]
      ExposeAll();
    return grant_.size;
  }
  // From the start of the region, and so the same in every process.
  uint64_t offset() const { return grant_.session ? grant_.offset : 0; }
  // Never reused in a region.
  uint64_t id() const { return grant_.session ? grant_.id : 0; }
  BlockRef ref() const;
  // What the publisher gave, for a handle from Client::Open.
  std::string metadata() const { return metadata_ ? *metadata_ : ""; }

  // The length() bytes as whole Ts. Allocate with alignof(T) if that exceeds 8.
  template <typename T>
  std::span<T> as() const {
    static_assert(std::is_trivially_copyable_v<T>, "other processes cannot use such an object");
    return {reinterpret_cast<T*>(data()), length() / sizeof(T)};
  }

  // Frees or closes the block now, and waits for the answer. The handle is empty afterwards.
  absl::Status Free();

  // Keeps the content and the alignment. Moves the block if it must, which changes data(), offset()
  // and id(). A block that is published or open can neither move nor shrink.
  absl::Status Resize(uint64_t size);

  // Gives the block to another owner, and empties the handle. If no answer comes in time the handle
  // is emptied too, and the block is either the recipient's or freed.
  absl::StatusOr<Receipt> Transfer(const Recipient& to);

  // Lets others Client::Open the block. The name goes when the block is freed. With `keep`, if no
  // answer comes in time, the handle is emptied and the block is either kept or freed.
  absl::Status Publish(const std::string& name, const PublishOptions& options = {});

  // Has the daemon keep the block for one Client::Borrow, whatever happens to this handle. The loan
  // lasts as long as this owner, and the daemon's --loan-seconds more.
  absl::StatusOr<Loan> Lend() const;

  // Another handle on the block, a reader's.
  absl::StatusOr<Block> Reopen() const;

  // For the library itself: a handle that gives a grant back when it goes, and the reverse.
  explicit Block(internal::Grant grant) : grant_(std::move(grant)) {}
  Block(internal::Grant grant, const std::string& metadata)
      : grant_(std::move(grant)), metadata_(std::make_unique<const std::string>(metadata)) {}
  const internal::Grant& grant() const { return grant_; }
  internal::Grant TakeGrant() { return std::move(grant_); }

 private:
  void Drop();
  void ExposeAll() const;

  absl::Status CheckOwned() const;

  internal::Grant grant_;
  std::unique_ptr<const std::string> metadata_;
};

}  // namespace headfirst
