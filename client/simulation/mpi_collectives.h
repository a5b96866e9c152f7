// Collectives with MPI's guarantees: it does not check that the ranks agree on a reduction or a
// broadcast, and a rank's death ends the job.
#pragma once

#include "client/simulation/collectives.h"
#include "headfirst/communicator.h"

namespace headfirst::simulation {

class MpiCollectives final : public Collectives {
 public:
  explicit MpiCollectives(const hf_communicator& communicator)
      : Collectives(communicator.rank, communicator.ranks), communicator_(communicator) {}

  absl::Status Meet(const Call& call) override;
  absl::Status EndStep() override;
  absl::Status Reduce(Reduction reduction, void* values, ElementType type, uint64_t count,
                      uint64_t detail) override;
  void BeforeExit() override { communicator_.finalize(communicator_.handle); }

 private:
  absl::Status BroadcastBytes(void* values, const Call& call, int root) override;
  // Gives `call` each piece whose count fits in MPI's int.
  template <typename MpiCall>
  absl::Status InPieces(void* values, uint64_t count, uint64_t element_bytes, MpiCall call);

  const hf_communicator communicator_;
};

}  // namespace headfirst::simulation
