// The process that outlives whatever kills the launcher, and cleans up.
#pragma once

#include <sys/types.h>

#include <csignal>

#include "client/cli/run/job_directory.h"
#include "client/cli/run/run.h"

namespace headfirst::cli {

// Starts the supervisor, passes the launcher's signals on to it, and returns its exit status. While
// the supervisor is stopped, so is the rest of the job.
// REQUIRES: this is a child of `launcher`, with `signals` blocked.
int RunReaper(const RunOptions& options, const JobDirectory& directory, const sigset_t& signals,
              pid_t launcher);

}  // namespace headfirst::cli
