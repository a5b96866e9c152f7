// The commands for names: of published blocks, barriers, locks, queues and pipes.
#pragma once

#include <cstdint>
#include <optional>
#include <string>

#include "client/cli/output.h"

namespace headfirst::cli {

Outcome ShowNames(const CommonOptions& common);

struct UnpublishOptions {
  std::string name;
  std::optional<uint32_t> pid;  // The calling shell's if absent.
  bool force = false;
};
Outcome Unpublish(const CommonOptions& common, const UnpublishOptions& options);

}  // namespace headfirst::cli
