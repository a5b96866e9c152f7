#pragma once

#include <pthread.h>

namespace headfirst::internal {

// While one exists, pthread_cancel does not take effect in this thread. It would unwind through a
// half-sent request, or through a destructor, which ends the process.
class NoCancellation {
 public:
  NoCancellation() { pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &before_); }
  NoCancellation(const NoCancellation&) = delete;
  ~NoCancellation() { pthread_setcancelstate(before_, nullptr); }

 private:
  int before_ = 0;
};

}  // namespace headfirst::internal
