#include "client/simulation/mpi_collectives.h"

#include <absl/strings/str_cat.h>

#include "client/simulation/reductions.h"
#include "core/support/status_macros.h"

namespace headfirst::simulation {

template <typename MpiCall>
absl::Status MpiCollectives::InPieces(void* values, uint64_t count, uint64_t element_bytes,
                                      MpiCall call) {
  constexpr uint64_t kPiece = 1 << 27;
  for (uint64_t done = 0; done < count && failure_.ok(); done += kPiece) {
    const int code = call(static_cast<std::byte*>(values) + done * element_bytes,
                          static_cast<int>(std::min(count - done, kPiece)));
    if (code != 0) [[unlikely]]
      failure_ = absl::AbortedError(absl::StrCat("a call of MPI has failed with code ", code));
  }
  return failure_;
}

absl::Status MpiCollectives::Meet(const Call& call) {
  if (call.kind == Call::kBarrier) return EndStep();
  Call first = call;
  HF_RETURN_IF_ERROR(Broadcast(&first, ElementType(), sizeof first, 0));
  return Agree(first == call ? absl::OkStatus() : Disagreement(call, first, 0));
}

absl::Status MpiCollectives::EndStep() {
  int32_t nothing = 0;
  return Collectives::Reduce(Reduction::kSum, std::span(&nothing, 1));
}

absl::Status MpiCollectives::Reduce(Reduction reduction, void* values, ElementType type,
                                    uint64_t count, uint64_t /*detail*/) {
  HF_RETURN_IF_ERROR(CombinerFor(reduction, type).status());
  const ElementType scalar = ScalarOf(reduction, type);
  return InPieces(
      values, type.kind == 'c' ? 2 * count : count, scalar.bytes, [&](void* piece, int length) {
        return communicator_.reduce(communicator_.handle, piece, length, scalar.kind,
                                    static_cast<int>(scalar.bytes), static_cast<int>(reduction));
      });
}

absl::Status MpiCollectives::BroadcastBytes(void* values, const Call& call, int root) {
  return InPieces(values, call.count * call.element_bytes, 1, [&](void* piece, int length) {
    return communicator_.broadcast(communicator_.handle, piece, length, root);
  });
}

}  // namespace headfirst::simulation
