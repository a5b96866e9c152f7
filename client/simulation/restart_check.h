// A rank's side of --check-restart. client/cli/run/restart_check.h has the launcher's.
//
// Each pass ends at the same step, where every rank writes a file with a line for each thing to
// compare: its checksum, a space, and its name.
#pragma once

#include <string>

#include "client/simulation/output_files.h"
#include "client/simulation/part.h"

namespace headfirst::simulation {

// The folder of those files, and of the output files of every pass.
std::string CheckFolder(const std::string& job_directory);
std::string ChecksumsPath(const std::string& job_directory, int pass, int rank);

absl::Status WriteChecksums(const std::string& job_directory, int pass, const Part& part,
                            const OutputFiles& files);

}  // namespace headfirst::simulation
