// All that passes between a session and the handles on it. Not for users.
#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>

namespace headfirst::internal {

class Session;

// A block that a session owns or has open. Plain data: dropping it gives nothing back.
struct Grant {
  std::shared_ptr<Session> session;  // Null once it is given up.
  std::byte* data = nullptr;
  uint64_t offset = 0;
  uint64_t size = 0;
  uint64_t length = 0;
  uint64_t id = 0;
  uint64_t reference = 0;  // A reader's ticket, or 0.
  uint32_t alignment = 0;
  bool readonly = false;   // Then `data` is in a mapping of its own.
  bool annotated = false;  // Whether a memory checker has been told of it.
};

}  // namespace headfirst::internal
