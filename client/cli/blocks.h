// The commands that change who holds what.
#pragma once

#include <cstdint>
#include <optional>
#include <string>

#include "client/cli/output.h"

namespace headfirst::cli {

struct AllocOptions {
  uint64_t size = 0;
  uint64_t alignment = 8;
  std::optional<uint32_t> pid;  // The calling shell's if absent.
  std::string label;
  bool hold = false;  // Attach, and keep the block until standard input closes.
  double wait_seconds = 0;
};
Outcome Alloc(const CommonOptions& common, const AllocOptions& options);

struct FreeOptions {
  uint64_t offset = 0;
  uint64_t id = 0;
  std::optional<uint32_t> pid;  // The calling shell's if absent.
  bool force = false;
};
Outcome Free(const CommonOptions& common, const FreeOptions& options);

struct ReleaseOptions {
  uint32_t pid = 0;
  uint64_t owner_id = 0;
  bool even_if_alive = false;
};
Outcome Release(const CommonOptions& common, const ReleaseOptions& options);

}  // namespace headfirst::cli
