// The process that starts and watches a job's daemon and ranks.
#pragma once

#include <csignal>

#include "client/cli/run/job_directory.h"
#include "client/cli/run/run.h"

namespace headfirst::cli {

// Runs the job, removes all its processes and files, and returns the exit status.
// REQUIRES: `signals` are blocked.
int Supervise(const RunOptions& options, const JobDirectory& directory, const sigset_t& signals);

}  // namespace headfirst::cli
