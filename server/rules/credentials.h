#pragma once

#include <cstdint>

namespace headfirst::server {

// What a call has proved.
struct Credentials {
  bool admin = false;
  uint64_t owner_id = 0;  // Of an attached owner, or 0.
  uint64_t ticket = 0;    // The number that the owner gave the call, or 0.
};

}  // namespace headfirst::server
