// The commands for names: of published blocks, barriers, locks, queues and pipes.
#pragma once

#include <cstdint>
#include <optional>
#include <string>

#include "client/cli/output.h"

namespace headfirst::v1 {
class ListNamesResponse;
class NameInfo;
}  // namespace headfirst::v1

namespace headfirst::cli {

class Stub;

// The parties that a barrier's waiters wait for. Empty if there are none, or for another kind.
std::string DescribeMissing(const Stub& stub, const v1::NameInfo& info);

// A line on the simulation's progress. Empty if there is none.
std::string DescribeSimulation(const v1::ListNamesResponse& list);

Outcome ShowNames(const CommonOptions& common);

struct UnpublishOptions {
  std::string name;
  std::optional<uint32_t> pid;  // The calling shell's if absent.
  bool force = false;
};
Outcome Unpublish(const CommonOptions& common, const UnpublishOptions& options);

}  // namespace headfirst::cli
