// A client's calls on many blocks.
#include "client/handles/block_calls.h"
#include "client/handles/replies.h"
#include "client/session/session.h"
#include "core/support/status_macros.h"
#include "headfirst/client.h"
#include "headfirst/limits.h"

namespace headfirst {

absl::StatusOr<BatchResult> Client::Batch(std::span<Block> frees, std::span<const uint64_t> sizes,
                                          uint64_t alignment) const {
  HF_ASSIGN_OR_RETURN(internal::Session * session, session_->Current());
  BatchResult result;
  result.freed.resize(frees.size());
  result.blocks.reserve(sizes.size());
  wire::BatchRequest request;
  wire::BatchResponse response;
  std::vector<size_t> places;  // Of the request's frees, in `frees`.

  for (size_t next = 0; next < frees.size() || !sizes.empty();) {
    request.Clear();
    request.set_alignment(alignment);
    places.clear();
    const auto most_frees = static_cast<int>(std::min(frees.size(), kMaxBatchItems));
    places.reserve(most_frees);
    request.mutable_free_offsets()->Reserve(most_frees);
    request.mutable_free_ids()->Reserve(most_frees);
    for (; next < frees.size() && places.size() < kMaxBatchItems; ++next) {
      Block& block = frees[next];
      if (block.grant().session.get() != session || !block.owned()) {
        result.freed[next] = block.Free();
        continue;
      }
      const internal::Grant grant = block.TakeGrant();
      request.mutable_free_offsets()->AddAlreadyReserved(grant.offset);
      request.mutable_free_ids()->AddAlreadyReserved(grant.id);
      places.push_back(next);
    }
    const auto lengths = sizes.first(std::min(sizes.size(), kMaxBatchItems - places.size()));
    sizes = sizes.subspan(lengths.size());
    request.mutable_sizes()->Reserve(static_cast<int>(lengths.size()));
    for (const uint64_t length : lengths) {
      request.mutable_sizes()->AddAlreadyReserved(std::max<uint64_t>(length, 1));
    }

    HF_RETURN_IF_ERROR(internal::CallBatch(*session, request, response));
    for (int i = 0; i < response.free_results_size(); ++i) {
      if (response.free_results(i) == wire::FREED) continue;
      result.freed[places[i]] = internal::StatusOfFree(response.free_results(i));
    }
    absl::Status refusal;
    uint64_t id = response.first_id();
    for (int i = 0; i < response.offsets_size(); ++i) {
      if (response.offsets(i) != 0) {
        result.blocks.emplace_back(Block(session->GrantNew(response.offsets(i), response.sizes(i),
                                                           id++, lengths[i], alignment)));
      } else if (refusal.ok()) {
        result.blocks.emplace_back(absl::ResourceExhaustedError(response.first_refusal()));
        refusal = absl::ResourceExhaustedError("refused after an earlier block of the batch: " +
                                               response.first_refusal());
      } else {
        result.blocks.emplace_back(refusal);
      }
    }
  }
  return result;
}

absl::StatusOr<std::vector<Block>> Client::AllocateMany(std::span<const uint64_t> sizes,
                                                        uint64_t alignment) const {
  HF_ASSIGN_OR_RETURN(BatchResult result, Batch({}, sizes, alignment));
  std::vector<Block> blocks;
  blocks.reserve(sizes.size());
  for (absl::StatusOr<Block>& block : result.blocks) {
    if (!block.ok()) return block.status();
    blocks.push_back(*std::move(block));
  }
  return blocks;
}

absl::Status Client::FreeMany(std::span<Block> blocks) const {
  HF_ASSIGN_OR_RETURN(const BatchResult result, Batch(blocks, {}));
  for (const absl::Status& freed : result.freed) HF_RETURN_IF_ERROR(freed);
  return absl::OkStatus();
}

}  // namespace headfirst
