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
};
Outcome Alloc(const CommonOptions& common, const AllocOptions& options);

struct FreeOptions {
  uint64_t offset = 0;
  uint64_t id = 0;
  std::optional<uint32_t> pid;  // The calling shell's if absent.
  bool force = false;
};
Outcome Free(const CommonOptions& common, const FreeOptions& options);

}  // namespace headfirst::cli
