// A session's calls on many blocks.
#include "client/session/session.h"
#include "core/support/status_macros.h"
#include "headfirst/limits.h"

namespace headfirst::internal {

absl::Status Session::StatusOfFree(int result) {
  if (result == v1::FREED) return absl::OkStatus();
  return absl::NotFoundError("the block was no longer this client's: it was freed by force");
}

absl::StatusOr<BatchResult> Session::Batch(std::span<Block> frees, std::span<const uint64_t> sizes,
                                           uint64_t alignment) {
  BatchResult result;
  result.freed.resize(frees.size());
  result.blocks.reserve(sizes.size());
  v1::BatchRequest request;
  v1::BatchResponse response;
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
      if (block.session_.get() != this || !block.owned()) {
        result.freed[next] = block.Free();
        continue;
      }
      request.mutable_free_offsets()->AddAlreadyReserved(block.offset_);
      request.mutable_free_ids()->AddAlreadyReserved(block.id_);
      places.push_back(next);
      block.session_ = nullptr;
    }
    const auto lengths = sizes.first(std::min(sizes.size(), kMaxBatchItems - places.size()));
    sizes = sizes.subspan(lengths.size());
    request.mutable_sizes()->Reserve(static_cast<int>(lengths.size()));
    for (const uint64_t length : lengths) {
      request.mutable_sizes()->AddAlreadyReserved(std::max<uint64_t>(length, 1));
    }

    HF_RETURN_IF_ERROR(channel_->Exchange(request, response));
    for (int i = 0; i < response.free_results_size(); ++i) {
      if (response.free_results(i) == v1::FREED) continue;
      result.freed[places[i]] = StatusOfFree(response.free_results(i));
    }
    absl::Status refusal;
    uint64_t id = response.first_id();
    for (int i = 0; i < response.offsets_size(); ++i) {
      if (response.offsets(i) != 0) {
        result.blocks.emplace_back(
            MakeBlock(response.offsets(i), response.sizes(i), id++, lengths[i], alignment));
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

}  // namespace headfirst::internal
