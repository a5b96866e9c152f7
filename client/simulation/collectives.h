// What the ranks of a simulation do together. Every call here is collective.
#pragma once

#include <string>

#include "client/simulation/part.h"

namespace headfirst::simulation {

class Collectives {
 public:
  Collectives(int rank, int ranks) : rank_(rank), ranks_(ranks) {}
  Collectives(const Collectives&) = delete;
  virtual ~Collectives() = default;

  int rank() const { return rank_; }
  int ranks() const { return ranks_; }

  // What a rank has called. All must give the same.
  struct Call {
    enum Kind : uint8_t { kEndStep, kBarrier, kSum, kMin, kMax, kBroadcast, kZeros, kResume };

    Kind kind = kEndStep;
    char type = 0;
    uint16_t root = 0;
    uint32_t element_bytes = 0;
    uint64_t count = 0;
    uint64_t detail = 0;  // A hash of its other arguments, such as a shape.

    bool operator==(const Call&) const = default;
  };
  virtual absl::Status Meet(const Call& call) = 0;
  // The same for kEndStep, but faster.
  virtual absl::Status EndStep() = 0;

  virtual absl::Status Reduce(Reduction reduction, void* values, ElementType type, uint64_t count,
                              uint64_t detail) = 0;
  absl::Status Broadcast(void* values, ElementType type, uint64_t count, int root,
                         uint64_t detail = 0);

  template <typename T>
  absl::Status Reduce(Reduction reduction, std::span<T> values) {
    return Reduce(reduction, values.data(), ElementType::Of<T>(), values.size(), 0);
  }
  absl::StatusOr<uint64_t> Broadcast(uint64_t number, int root = 0);
  absl::StatusOr<std::string> Broadcast(std::string text, int root = 0);
  // All get the status of the first rank that has failed, or OK.
  absl::Status Agree(const absl::Status& own);

  // For a process that is about to end in the middle of its program.
  virtual void BeforeExit() {}

  // Why the ranks are out of step for good, or OK.
  const absl::Status& failure() const { return failure_; }

 protected:
  virtual absl::Status BroadcastBytes(void* values, const Call& call, int root) = 0;
  absl::Status Disagreement(const Call& own, const Call& theirs, int other) const;

  const int rank_;
  const int ranks_;
  absl::Status failure_;
};

}  // namespace headfirst::simulation
