// `headfirst map`: a picture of the region, by owner.
#pragma once

#include "client/cli/output.h"

namespace headfirst::cli {

struct MapOptions {
  int width = 64;
  int rows = 16;
};

Outcome ShowMap(const CommonOptions& common, const MapOptions& options);

}  // namespace headfirst::cli
