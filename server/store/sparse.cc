// The store's part in a sparse region: every used block and every header has memory behind it.
#include "core/support/status_macros.h"
#include "server/store/store.h"

namespace headfirst::server {

Range Store::WithHeaders(const Extent& block) const {
  return {block.position(), std::min(block.end() + kHeaderBytes, region_.size())};
}

absl::Status Store::ReserveAllPages() {
  pages_.emplace(region_, huge_pages_, directory_.memory_limit());
  for (auto row = heap_.Seek(0); row; row = heap_.Right(row->slot)) {
    if (row->free) pages_->Discard({row->offset, row->end()});
    const Range needed = row->free ? Range{row->position(), row->offset} : WithHeaders(*row);
    HF_RETURN_IF_ERROR(pages_->Adopt(needed));
  }
  return absl::OkStatus();
}

absl::Status Store::CheckMemoryLimit(uint64_t size, bool may_wait) const {
  return pages_ ? pages_->CheckCouldEverFit(size, may_wait) : absl::OkStatus();
}

// Places the blocks in the heap, to learn which pages they will need, and takes them out again.
Pages::Plan Store::PlanPages(std::span<const uint64_t> sizes, uint64_t alignment,
                             uint64_t most_bytes) {
  Pages::Plan plan;
  std::vector<uint64_t> placed;
  for (const uint64_t size : sizes) {
    const auto block = size <= most_bytes ? heap_.Allocate(size, alignment) : std::nullopt;
    if (!block) continue;
    if (!pages_->AddTo(plan, WithHeaders(*block))) {
      heap_.Free(block->offset);
      continue;
    }
    placed.push_back(block->offset);
    most_bytes -= std::min(most_bytes, block->size);
  }
  for (; !placed.empty(); placed.pop_back()) heap_.Free(placed.back());
  return plan;
}

bool Store::PreparePages(std::span<const uint64_t> sizes, uint64_t alignment, uint64_t most_bytes) {
  if (!pages_) return false;
  uint64_t bytes = 0;
  for (const uint64_t size : sizes) bytes += std::min(size, kMaxRegionBytes) + alignment;
  if (bytes <= Pages::kSliceBytes) return false;
  Pages::Plan plan = PlanPages(sizes, alignment, most_bytes);
  if (seam_ && !heap_.HasSeam()) {  // That joined a new region's two holes, so blocks go elsewhere.
    RecordSeam();
    plan = PlanPages(sizes, alignment, most_bytes);
  }
  return pages_->Prepare(std::move(plan));
}

absl::Status Store::ReservePages(const Extent& block, bool may_wait) {
  absl::Status reserved = pages_->Reserve(WithHeaders(block), may_wait);
  if (!reserved.ok()) {
    heap_.Free(block.offset);
    RecordSeam();
  }
  return reserved;
}

// Only growth that needs a new page can fail. Such growth is large enough to be a hole, so
// shrinking the block again restores its size exactly.
Placement Store::ResizePages(const Extent& before, const Extent& after, bool may_wait) {
  Pages::Plan plan;
  const bool preparing =
      may_wait && pages_->AddTo(plan, WithHeaders(after)) && pages_->Prepare(std::move(plan));
  absl::Status reserved =
      preparing ? absl::OkStatus() : pages_->Reserve(WithHeaders(after), may_wait);
  if (preparing || !reserved.ok()) {
    heap_.Resize(before.offset, before.size);
    RecordSeam();
    return {std::nullopt, preparing || (may_wait && reading_pending()), std::move(reserved)};
  }
  if (after.size < before.size) MarkPagesIdle(before, heap_.Right(after.slot)->slot);
  return {after};
}

void Store::MarkPagesIdle(const Extent& freed, uint32_t hole) {
  pages_->MarkIdle(WithHeaders(freed), {heap_.At(hole).offset, heap_.At(hole).end()});
}

}  // namespace headfirst::server
