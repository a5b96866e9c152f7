// Numbers that no other process or host is likely to choose.
#pragma once

#include <cstdint>
#include <random>

namespace headfirst {

// REQUIRES: `bits` is 1 to 64.
inline uint64_t RandomBits(int bits) {
  std::random_device source;
  return (uint64_t{source()} << 32 | source()) >> (64 - bits);
}

}  // namespace headfirst
