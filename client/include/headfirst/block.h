#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <span>
#include <type_traits>

#include <absl/status/status.h>

namespace headfirst {

namespace internal {
class Session;
}

// A block of the shared region, freed when the handle goes. Move-only. The handle keeps the
// mapping alive, so it may outlive its Client. One handle is for one thread at a time.
class Block {
 public:
  Block() = default;
  Block(Block&& other) noexcept = default;
  Block& operator=(Block&& other) noexcept;
  ~Block();

  // False for a handle that was default-made, moved from or freed.
  explicit operator bool() const { return session_ != nullptr; }

  std::byte* data() const { return session_ ? data_ : nullptr; }
  // Addressable bytes: at least what was asked.
  uint64_t size() const { return session_ ? size_ : 0; }
  // From the start of the region, and so the same in every process.
  uint64_t offset() const { return session_ ? offset_ : 0; }
  // Never reused in a region.
  uint64_t id() const { return session_ ? id_ : 0; }

  // The bytes that were asked for, as whole Ts. Allocate with alignof(T) if that exceeds 8.
  template <typename T>
  requires std::is_trivially_copyable_v<T> std::span<T> as()
  const { return {reinterpret_cast<T*>(data()), session_ ? asked_ / sizeof(T) : 0}; }

  // Frees the block now and waits for the daemon's answer. The handle is empty afterwards.
  absl::Status Free();

 private:
  friend class internal::Session;

  std::shared_ptr<internal::Session> session_;
  std::byte* data_ = nullptr;
  uint64_t offset_ = 0;
  uint64_t size_ = 0;
  uint64_t asked_ = 0;
  uint64_t id_ = 0;
};

}  // namespace headfirst
