// Tells whether a run that goes on has the command line and the input files that it began with.
//
// An input is a regular file that the command line names, and that the program does not write. The
// program is taken to write a file that changes while it runs, or that did not exist at its start.
#pragma once

#include <string>
#include <vector>

#include "client/simulation/part.h"

namespace headfirst::simulation {

std::vector<std::string> OwnCommandLine();

// `saved` is rank 0's part of the checkpoint from which the run goes on, or null.
std::vector<InputFile> FindInputs(const std::vector<std::string>& command, const Part* saved);

// A phrase for each difference from that checkpoint.
std::vector<std::string> ListChanges(const Part& saved, const std::vector<std::string>& command,
                                     const std::vector<InputFile>& inputs);

// Takes the files that have been written since out of the inputs of `parts[0]`. Returns those of
// them that are no rank's output file, and so may be inputs that somebody has edited.
std::vector<std::string> DropWrittenInputs(std::vector<Part>& parts);

}  // namespace headfirst::simulation
