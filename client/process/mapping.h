// A client's view of the region.
#pragma once

#include <atomic>
#include <memory>
#include <span>
#include <string>

#include <absl/status/statusor.h>

#include "core/support/handles.h"

namespace headfirst::internal {

// Thread-safe, and a forked child may go on using it.
class Mapping {
 public:
  // Maps the directory's region at a multiple of kMaxAlignment.
  static absl::StatusOr<std::shared_ptr<const Mapping>> Open(const std::string& directory);
  Mapping(const Mapping&) = delete;
  ~Mapping();

  std::span<std::byte> bytes() const { return bytes_; }
  // Of the file. It cannot be reused while the mapping lasts.
  uint64_t inode() const { return inode_; }
  // Whether the daemon takes back pages that stay free.
  bool sparse() const { return sparse_; }

  // The start of a second mapping, which cannot be written. Protection is by page and blocks share
  // pages, so the first cannot serve. It is made on first use, since it doubles the address space.
  absl::StatusOr<std::byte*> ReadOnly() const;

 private:
  Mapping() = default;
  static absl::StatusOr<std::unique_ptr<Mapping>> Map(const std::string& directory, bool writable);

  std::string directory_;
  UniqueMapping reservation_;
  std::span<std::byte> bytes_;
  uint64_t inode_ = 0;
  bool sparse_ = false;
  // Set without a lock, since a child could inherit one that is held.
  mutable std::atomic<Mapping*> read_only_ = nullptr;
};

}  // namespace headfirst::internal
