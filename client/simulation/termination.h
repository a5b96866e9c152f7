// Puts off SIGTERM, so that ranks on many hosts can first take a checkpoint together.
#pragma once

#include <string>

#include "core/support/handles.h"

namespace headfirst::simulation {

// There is one at a time. It does nothing in a program that handles or ignores the signal itself.
class DeferredTermination {
 public:
  // With the `directory` of a launcher, it has that send the signal here and not to mpirun, which
  // would give the ranks only a second. The file that says so also shows, by being left behind,
  // that this process was killed.
  explicit DeferredTermination(const std::string& directory);
  DeferredTermination(const DeferredTermination&) = delete;
  // The process ends here if the signal has come.
  ~DeferredTermination();

  bool is_requested() const;
  // As if the signal had come to this process too.
  void Request();

 private:
  bool is_installed_ = false;
  UniqueFd mark_;
};

}  // namespace headfirst::simulation
