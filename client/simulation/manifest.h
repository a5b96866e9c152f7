// The JSON that describes a checkpoint. This is format version 1, which each later release reads.
//
// - `format_version`, `step` and `ranks` are the version, the number of finished steps and the
//   number of ranks. `command` is rank 0's command line.
// - `inputs` has each input file's `path`, `checksum`, `modified_at` in nanoseconds, and
//   `is_program`.
// - `parts` has each rank's working `directory`, its `arrays`, and its output `files` with `path`,
//   `length` and the `tail_checksum` of the last 4,096 bytes.
// - Each of `arrays` has a `name`, a `file`, a `dtype`, `shape` and `fortran_order` as in that
//   file's header, its `bytes`, whether it is `shared`, and the `checksum` of its data. Every rank
//   lists a shared array, with the checksum of its own share: the bytes are divided as Part divides
//   things.
// - `checksum` is that of all the other fields, as JSON in this order and without white space.
//
// A checksum is XXH3 of 64 bits, in hexadecimal. A text that is not UTF-8 is a list of its bytes.
// In a file's name, each byte but letters, digits, `_`, `-` and a later `.` is written as %XX, and
// a very long name is cut short. Plain data without a NumPy type is saved as bytes. A Python rank's
// entries that are no arrays are in state.pickle.npy, as headfirst/_simulation/state.py describes.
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
