// A client's view of the region.
#pragma once

#include <memory>
#include <span>
#include <string>

#include <absl/status/statusor.h>

#include "core/support/handles.h"

namespace headfirst::internal {

struct Mapping {
  // Maps the directory's region at a multiple of kMaxAlignment.
  static absl::StatusOr<std::shared_ptr<const Mapping>> Open(const std::string& directory);

  UniqueMapping reservation;
  std::span<std::byte> bytes;
  // Of the file. It cannot be reused while the mapping lasts, so it tells regions apart.
  uint64_t inode = 0;
  bool sparse = false;  // Whether the daemon takes back pages that stay free.
};

}  // namespace headfirst::internal
