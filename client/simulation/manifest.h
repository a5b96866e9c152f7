// The JSON that describes a checkpoint. docs/checkpoints.md has the format.
#pragma once

#include <string>
#include <vector>

#include "client/simulation/part.h"

namespace headfirst::simulation {

// Everything but the arrays' bytes.
std::string EncodePart(const Part& part);
// DATA_LOSS unless EncodePart made it.
absl::StatusOr<Part> DecodePart(absl::string_view text);

// REQUIRES: there is a part for each rank, in order.
std::string EncodeManifest(const std::vector<Part>& parts);
// DATA_LOSS if it is damaged, and FAILED_PRECONDITION if a later release wrote it.
absl::StatusOr<std::vector<Part>> DecodeManifest(absl::string_view text);

// Where an array is, from the checkpoint's folder. Whatever its name, that is inside the folder.
std::string FileOf(const ArrayInfo& info, int rank);

// What stands before an array's bytes in its file.
std::string NpyHeader(const ArrayInfo& info);

// The metadata with which other clients open a shared array.
std::string ArrayMetadata(const ArrayInfo& info);

}  // namespace headfirst::simulation
