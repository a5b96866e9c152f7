// Time that a step of the wall clock does not move.
#pragma once

#include <chrono>

#include <absl/time/time.h>

namespace headfirst {

// For use in place of absl::Now(), wherever only differences matter.
inline absl::Time SteadyNow() {
  return absl::UnixEpoch() + absl::FromChrono(std::chrono::steady_clock::now().time_since_epoch());
}

}  // namespace headfirst
