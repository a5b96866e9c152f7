#pragma once

#include <CLI/CLI.hpp>

#include "client/examples/heat/plate.h"

namespace heat {

inline void AddFlags(CLI::App& app, Setup& setup) {
  app.option_defaults()->always_capture_default();
  app.add_option("--side", setup.side, "Cells along an edge")->check(CLI::Range(8, 65536));
  app.add_option("--steps", setup.steps)->check(CLI::NonNegativeNumber);
  app.add_option("--picture", setup.picture, "A PNG of the result");
  app.add_option("--raw", setup.raw, "The result as doubles");
}

}  // namespace heat
