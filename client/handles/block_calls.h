// The calls that give a session a block, as a Client and a Block both make them.
#pragma once

#include <string>

#include "client/session/session.h"
#include "headfirst/block.h"

namespace headfirst::wire {
class BatchRequest;
class BatchResponse;
}  // namespace headfirst::wire

namespace headfirst::internal {

// Set in the ticket of a Loan whose borrower is not to write. Programs send a loan as its four
// numbers, so a fifth would be dropped, and some send them as doubles, which end at 53 bits.
inline constexpr uint64_t kReadOnlyLoan = uint64_t{1} << 52;

// Calls Batch. Its frees happen sooner or later even if it fails.
absl::Status CallBatch(Session& session, const wire::BatchRequest& request,
                       wire::BatchResponse& response);

// Each is as the Client's method of that name.
absl::StatusOr<Block> Allocate(Session& session, uint64_t length, const AllocateOptions& options);
absl::StatusOr<Block> Open(Session& session, const std::string& name, const OpenOptions& options);
absl::StatusOr<Block> Adopt(Session& session, const Receipt& receipt);
absl::StatusOr<Block> Resolve(Session& session, const BlockRef& ref);
absl::StatusOr<Block> Borrow(Session& session, const Loan& loan);

}  // namespace headfirst::internal
