#include "client/examples/heat/plate.h"

#include <png.h>

#include <algorithm>
#include <cmath>
#include <fstream>
#include <stdexcept>
#include <vector>

namespace heat {

void Ignite(std::span<double> cells, Rows rows, size_t side) {
  for (size_t y = rows.begin; y < rows.end; ++y) {
    for (size_t x = 0; x < side; ++x) {
      const double radius = std::hypot(static_cast<double>(x) / static_cast<double>(side) - 0.5,
                                       static_cast<double>(y) / static_cast<double>(side) - 0.45);
      cells[(y - rows.begin) * side + x] = radius > 0.2 && radius < 0.3 ? 1 : 0;
    }
  }
}

void Diffuse(std::span<const double> from, std::span<double> to, Rows rows, size_t side) {
  for (size_t y = rows.begin; y < rows.end; ++y) {
    for (size_t i = y * side + 1; i < (y + 1) * side - 1; ++i) {
      const double around = from[i - 1] + from[i + 1] + from[i - side] + from[i + side];
      to[i] = from[i] + 0.2 * (around - 4 * from[i]);
    }
  }
}

void Save(std::span<const double> grid, const Setup& setup) {
  std::vector<png_byte> pixels;
  const double hottest = std::max(std::ranges::max(grid), 1e-300);
  for (const double cell : grid) {
    for (const int channel : {0, 1, 2}) {  // Black, red, yellow, white.
      pixels.push_back(
          static_cast<png_byte>(255 * std::clamp(3 * cell / hottest - channel, 0., 1.)));
    }
  }
  const auto side = static_cast<png_uint_32>(setup.side);
  png_image image = {
      .version = PNG_IMAGE_VERSION, .width = side, .height = side, .format = PNG_FORMAT_RGB};
  if (png_image_write_to_file(&image, setup.picture.c_str(), 0, pixels.data(), 0, nullptr) == 0) {
    throw std::runtime_error("cannot write " + setup.picture + ": " + image.message);
  }
  if (setup.raw.empty()) return;
  std::ofstream raw(setup.raw, std::ios::binary);
  raw.write(reinterpret_cast<const char*>(grid.data()), std::ssize(std::as_bytes(grid))).flush();
  if (!raw) throw std::runtime_error("cannot write " + setup.raw);
}

}  // namespace heat
