// One rank's part of a checkpoint, wherever its bytes are.
#pragma once

#include <algorithm>
#include <cstdint>
#include <span>
#include <string>
#include <vector>

#include <absl/status/statusor.h>

#include "headfirst/simulation.h"

namespace headfirst::simulation {

struct ArrayInfo {
  std::string name;
  // As in a .npy file: a code such as <f8, or the Python literal of a list of fields.
  std::string dtype;
  std::vector<uint64_t> shape;
  bool fortran_order = false;
  uint64_t bytes = 0;
  bool shared = false;  // By all ranks, each of which saves its ShareOf the bytes.

  bool operator==(const ArrayInfo&) const = default;
};

absl::StatusOr<ArrayInfo> InfoOf(const std::string& name, const ArrayLayout& layout);
std::string DtypeOf(ElementType type);
// Such as: shape (3, 4) of <f8
std::string Describe(const ArrayInfo& info);
// FAILED_PRECONDITION unless the two lists have the same arrays. `call` is what declares one.
absl::Status CheckSameArrays(const std::vector<ArrayInfo>& saved,
                             const std::vector<ArrayInfo>& live, const char* call);
Simulation::Range ShareOf(uint64_t count, int rank, int ranks);

// For private memory that is about to be written in full. A new process has not touched most of its
// state, and a fault for each small page would take longer than the copy.
void Prefault(std::span<std::byte> bytes);

struct Array {
  ArrayInfo info;
  std::span<const std::byte> bytes;  // Of a shared array, only this rank's share.
  std::string checksum;              // Of those bytes, once they are on disk.

  // Not std::ranges::copy, which GCC 12 compiles into a loop over single bytes.
  void CopyTo(std::byte* to) const { std::copy_n(bytes.data(), bytes.size(), to); }
};

struct OutputFile {
  std::string path;  // As the program gave it, or from its first working directory.
  uint64_t length = 0;
  std::string tail_checksum;  // Of its last bytes, which tells it from another run's file.
};

// A file that the command line names, as it was when the run began or went on.
struct InputFile {
  std::string path;
  std::string checksum;
  int64_t modified_at = 0;  // In nanoseconds.
  bool is_program = false;  // Then a change is never taken for the program's own output.
};

struct Part {
  uint64_t step = 0;
  int rank = 0;
  int ranks = 0;
  std::string directory;  // The working directory, from which the paths lead.
  std::vector<Array> arrays;
  std::vector<OutputFile> files;
  // Only rank 0's part has these two.
  std::vector<std::string> command;
  std::vector<InputFile> inputs;

  // Which of an array's bytes this part has.
  Simulation::Range RangeOf(const ArrayInfo& info) const {
    return info.shared ? ShareOf(info.bytes, rank, ranks) : Simulation::Range{0, info.bytes};
  }
};

// One line on standard error.
void Say(absl::string_view text);

}  // namespace headfirst::simulation
