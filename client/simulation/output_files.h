// A rank's output files, which are cut back to their length at the checkpoint on restoring.
//
// While a checkpoint may yet be restored or refused, no file is touched. What the program writes
// until then goes to a stand-in in memory, and Settle points its descriptors at the real file.
#pragma once

#include <filesystem>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "client/simulation/part.h"
#include "core/support/handles.h"

namespace headfirst::simulation {

class OutputFiles {
 public:
  // With a `scratch` folder, the files are made there instead.
  OutputFiles(Client client, bool may_restore, std::string scratch);

  // The path to open, for appending. With `append`, a run keeps what the file had before it began.
  absl::StatusOr<std::string> Prepare(const std::string& path, bool append);

  // FAILED_PRECONDITION if a file that has been prepared no longer has what `saved` says.
  absl::Status Check(const std::vector<OutputFile>& saved) const;
  // Cuts those back, and starts the others afresh.
  absl::Status Settle(const std::vector<OutputFile>& saved);

  std::vector<OutputFile> Measure() const;
  // Where a file that Measure lists really is.
  std::string RealPath(const std::string& path) const;
  std::string directory() const { return directory_; }

 private:
  struct File {
    bool append = false;
    UniqueFd stand_in;
  };

  OutputFile Describe(const std::string& key, uint64_t length) const;
  absl::Status CheckContent(const OutputFile& saved) const;
  // Gives the file the length with which this attempt starts.
  absl::Status Start(const std::string& key, bool append);
  absl::StatusOr<uint64_t> LengthBeforeRun(const std::string& real) const;

  const Client client_;
  const std::string scratch_;
  const std::filesystem::path directory_;
  bool settled_;
  std::map<std::string, File> files_;
  // Those of the restored checkpoint that this attempt has yet to open.
  std::map<std::string, OutputFile> unopened_;
};

// The regular files that this process has open, by descriptor.
std::map<int, std::string> ListOpenFiles();

}  // namespace headfirst::simulation
