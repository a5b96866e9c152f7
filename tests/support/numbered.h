// Messages whose every byte can be checked.
#pragma once

#include <cstdint>
#include <string>

namespace headfirst::testing {

// Its bytes depend on its number and on their place in it.
inline std::string Numbered(uint64_t number, size_t length) {
  std::string message(length, 0);
  for (char& byte : message) {
    number = number * 6364136223846793005 + 1442695040888963407;
    byte = static_cast<char>(number >> 56);
  }
  return message;
}

}  // namespace headfirst::testing
