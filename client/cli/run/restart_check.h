// --check-restart: runs a simulation in passes, and compares what they have at the same step.
//
// Pass 1 starts afresh, takes a checkpoint, and goes some steps further. Pass 2 starts from that
// checkpoint. If it ends with another state, pass 3 repeats it: a program that has forgotten
// something then agrees with itself, and one that is not deterministic does not.
#pragma once

#include <map>
#include <optional>
#include <string>

#include "client/cli/run/job_daemon.h"

namespace headfirst::cli {

class RestartCheck {
 public:
  RestartCheck(std::string job_directory, int ranks, Relay& relay);

  // For when all the ranks of a pass have exited with 0. It gives the command's exit status, or
  // sets this process's environment for another pass.
  std::optional<int> FinishPass(const v1::ListNamesResponse& names);

 private:
  // By name, and joined for a shared array. Nothing if the loop ended before the step at which to
  // compare.
  using Checksums = std::optional<std::map<std::string, std::string>>;

  std::nullopt_t Begin(int pass, std::optional<uint64_t> steps);
  Checksums Read(int pass) const;
  // The names that differ, or empty.
  std::string Compare(int pass, int other) const;

  const std::string job_directory_;
  const int ranks_;
  Relay& relay_;
  int pass_ = 0;
  std::optional<uint64_t> steps_;
};

}  // namespace headfirst::cli
