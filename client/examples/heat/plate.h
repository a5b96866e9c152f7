// A square plate with a hot spot, whose edges stay cold: the physics of the heat examples.
#pragma once

#include <cstddef>
#include <span>
#include <string>

namespace heat {

struct Setup {
  size_t side = 512;
  int steps = 2000;
  std::string picture = "heat.png";
  std::string raw;  // If not empty, gets the final grid as doubles.
};

struct Rows {
  size_t begin = 0;
  size_t end = 0;

  size_t count() const { return end - begin; }
  // The `part`th of `parts` nearly equal bands.
  Rows Band(size_t part, size_t parts) const {
    return {begin + count() * part / parts, begin + count() * (part + 1) / parts};
  }
};

// `cells` holds `rows` of the plate, and gets their first temperatures.
void Ignite(std::span<double> cells, Rows rows, size_t side);

// One step of diffusion on `rows` of a grid, which also has the row above and the row below them.
void Diffuse(std::span<const double> from, std::span<double> to, Rows rows, size_t side);

// Writes the files that `setup` names. Throws if it cannot.
void Save(std::span<const double> grid, const Setup& setup);

}  // namespace heat
