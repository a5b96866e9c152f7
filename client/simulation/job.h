// Where a rank is: its number, its settings and its daemon.
//
// Under MPI each host has one daemon. That is the launcher's on the launcher's host. On any other,
// the host's first rank starts a private job, which ends with that rank.
#pragma once

#include <memory>
#include <optional>
#include <string>

#include "client/simulation/private_job.h"
#include "client/simulation/settings.h"
#include "headfirst/communicator.h"

namespace headfirst::simulation {

struct Job {
  // Collective, if there is a communicator. `command` is as for PrivateJob.
  static absl::StatusOr<Job> Join(const std::optional<hf_communicator>& communicator,
                                  const std::string& command);

  Settings settings;
  std::optional<hf_communicator> communicator;
  std::string directory;  // Of the daemon.
  std::unique_ptr<PrivateJob> private_job;
};

}  // namespace headfirst::simulation
