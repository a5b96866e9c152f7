// A `headfirst run` of a program's own, for one that was started without the launcher.
//
// Its only rank is a stand-in that prints the daemon's directory and waits for the end of a pipe
// from this process. So however this process ends, the launcher saves the newest checkpoint and
// cleans up.
#pragma once

#include <memory>
#include <string>

#include <absl/status/statusor.h>

#include "client/process/fork.h"

namespace headfirst::simulation {

class PrivateJob {
 public:
  struct Options {
    // Whether it locks and writes the folder of checkpoints that this process's environment names.
    bool keeps_folder;
    bool unbinds;  // Whether it may run on cores that this process may not.
  };
  // `command` is the path of `headfirst`, or empty to look for it.
  static absl::StatusOr<std::unique_ptr<PrivateJob>> Start(const std::string& command,
                                                           Options options);
  // Waits until the launcher has ended. exit() does that for each that is left.
  ~PrivateJob();

  const std::string& directory() const { return directory_; }

 private:
  PrivateJob() = default;
  static void FinishAll();
  void Finish();

  const uint64_t generation_ = internal::ForkGeneration();
  pid_t launcher_ = 0;
  internal::PrivateFd socket_;
  std::string directory_;
};

}  // namespace headfirst::simulation
