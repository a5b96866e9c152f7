// The store's part in a sparse region: every used block and every header has memory behind it.
#include "core/support/status_macros.h"
#include "server/store/store.h"

namespace headfirst::server {

Range Store::WithHeaders(const Extent& block) const {
  return {block.position(), std::min(block.end() + kHeaderBytes, region_.size())};
}

absl::Status Store::ReserveAllPages() {
  pages_.emplace(region_.fd());
  for (auto row = heap_.Seek(0); row; row = heap_.Right(row->slot)) {
    if (row->free) pages_->Discard({row->offset, row->end()});
    const Range needed = row->free ? Range{row->position(), row->offset} : WithHeaders(*row);
    if (pages_->Reserve(needed, /*may_wait=*/false) != Pages::Outcome::kReserved)
      return pages_->trouble();
  }
  return absl::OkStatus();
}

bool Store::ReservePages(const Extent& block, bool may_wait) {
  if (pages_->Reserve(WithHeaders(block), may_wait) == Pages::Outcome::kReserved) return true;
  heap_.Free(block.offset);
  RecordSeam();
  return false;
}

// Only growth that needs a new page can fail, and that leaves a hole's worth to give back exactly.
bool Store::ResizePages(const Extent& before, const Extent& after, bool may_wait) {
  if (pages_->Reserve(WithHeaders(after), may_wait) != Pages::Outcome::kReserved) {
    heap_.Resize(before.offset, before.size);
    RecordSeam();
    return false;
  }
  if (after.size < before.size) ReleasePages(before, heap_.Right(after.slot)->slot);
  return true;
}

void Store::ReleasePages(const Extent& freed, uint32_t hole) {
  pages_->Release(WithHeaders(freed), {heap_.At(hole).offset, heap_.At(hole).end()});
}

}  // namespace headfirst::server
