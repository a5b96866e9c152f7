// Checkpoints on disk: the folder that --checkpoint names.
#pragma once

#include <string>
#include <vector>

#include "client/simulation/memory_copies.h"

namespace headfirst::simulation {

class CheckpointFolder {
 public:
  // `tag` makes the ranks' draft another than that of any other tag.
  explicit CheckpointFolder(std::string path, std::string tag = "")
      : path_(std::move(path)), tag_(std::move(tag)) {}

  std::string PathOf(uint64_t step) const;
  // The newest first.
  absl::StatusOr<std::vector<uint64_t>> Steps() const;

  // One rank's part, once each of its bytes has been checked. DATA_LOSS names what is damaged.
  // FAILED_PRECONDITION for a newer format, or another number of ranks.
  absl::StatusOr<LoadedPart> Load(uint64_t step, int rank, int ranks) const;
  // Renames a damaged checkpoint, so that it is neither read again nor kept in place of a whole
  // one.
  absl::Status SetAside(uint64_t step) const;

  // A checkpoint is written into a draft, which Publish renames. The writer has one draft, and the
  // ranks have another.
  enum class Draft { kOfWriter, kOfRanks };
  absl::Status Begin(Draft draft) const;
  // Sets the arrays' checksums. Several processes may each write their own part at once.
  absl::Status Write(Draft draft, Part& part) const;
  // Keeps the two newest.
  absl::Status Publish(Draft draft, const std::vector<Part>& parts) const;
  void Discard(Draft draft) const;

  // For ranks that write their draft without meeting. Each leaves the description of its part
  // there, which shows that the part is whole.
  absl::Status WriteAlone(Part& part) const;
  // Removes that description from the draft. NOT_FOUND until it is there.
  absl::StatusOr<Part> TakeDescription(int rank) const;
  absl::Status CheckHasDraft() const;
  void DiscardOtherDrafts() const;

  // Replaces the manifest of a checkpoint that has been published.
  absl::Status Amend(const std::vector<Part>& parts) const;

 private:
  std::string PathOf(Draft draft) const;
  std::string DescriptionOf(int rank) const;

  const std::string path_;
  const std::string tag_;
};

}  // namespace headfirst::simulation
