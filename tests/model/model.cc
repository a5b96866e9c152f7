#include "tests/model/model.h"

#include <bit>
#include <utility>

namespace headfirst::model {

Model::Model(const Options& options) : options_(options) {
  blocks_.push_back({0, options.region_bytes - kHeader});
  ChunkUp(blocks_.begin(), 8);
  rover_ = blocks_.begin();
}

std::optional<uint64_t> Model::Create(uint64_t size, uint64_t preferred) {
  if (size == 0 || size > options_.region_bytes) return std::nullopt;
  size = (size + 7) / 8 * 8;
  if (const auto list = quick_lists_.find(size);
      list != quick_lists_.end() && !list->second.empty()) {
    const Link block = list->second.back();
    list->second.pop_back();
    block->listed = false;
    return block->offset();
  }
  auto block = Find(size, preferred);
  if (block == blocks_.end()) block = Stitch(size);
  if (block == blocks_.end()) return FreeListed() ? Create(size, preferred) : std::nullopt;
  if (block->size > size) {
    if (!options_.head_first) ChunkUp(block, size);
    SpaceFit(block, size);
  }
  block->free = false;
  return block->offset();
}

Model::Link Model::Find(uint64_t size, uint64_t preferred) {
  if (options_.head_first) {
    const auto head = blocks_.front().free ? blocks_.begin() : std::next(blocks_.begin());
    if (head != blocks_.end() && head->free && head->size >= size &&
        (head->size - size) * 100 >= options_.region_bytes * options_.head_reserve_percent) {
      return head;
    }
  }
  if (options_.fit == Fit::kFirst) return FirstFit(blocks_.begin(), blocks_.end(), size);
  if (options_.fit == Fit::kWorst) return WorstFit(size);
  if (options_.fit == Fit::kHalf) return HalfFit(size);
  if (options_.fit == Fit::kNext) {
    auto found = FirstFit(rover_, blocks_.end(), size);
    if (found == blocks_.end()) found = FirstFit(blocks_.begin(), rover_, size);
    return found == blocks_.end() ? found : rover_ = found;
  }
  auto best = blocks_.end();
  for (auto block = blocks_.begin(); block != blocks_.end(); ++block) {
    if (!block->free || block->size < size) continue;
    const bool is_preferred = block->position < preferred && preferred < block->end();
    if (best == blocks_.end() || block->size < best->size ||
        (block->size == best->size && is_preferred)) {
      best = block;
    }
  }
  return best;
}

Model::Link Model::FirstFit(Link from, Link to, uint64_t size) {
  for (; from != to; ++from) {
    if (from->free && from->size >= size) return from;
  }
  return blocks_.end();
}

Model::Link Model::WorstFit(uint64_t size) {
  auto worst = blocks_.end();
  for (auto block = blocks_.begin(); block != blocks_.end(); ++block) {
    if (!block->free || block->size < size) continue;
    if (worst == blocks_.end() || block->size > worst->size) worst = block;
  }
  return worst;
}

// Holes are classed by powers of two. Takes one from the lowest class of which every hole serves.
Model::Link Model::HalfFit(uint64_t size) {
  const uint64_t lowest = std::bit_ceil(size);
  auto best = blocks_.end();
  for (auto block = blocks_.begin(); block != blocks_.end(); ++block) {
    if (!block->free || block->size < lowest) continue;
    if (block->size < 2 * lowest) return block;
    if (best == blocks_.end() || block->size < std::bit_floor(best->size)) best = block;
  }
  return best;
}

// Merges the first run of free blocks that serves the request. A refusal merges nothing.
Model::Link Model::Stitch(uint64_t size) {
  for (auto first = blocks_.begin(); first != blocks_.end(); ++first) {
    if (!first->free) continue;
    auto last = first;
    while (RightIsFree(last)) ++last;
    if (last->end() - first->offset() < size) continue;
    while (RightIsFree(first)) AbsorbRight(first);
    return first;
  }
  return blocks_.end();
}

void Model::ChunkUp(Link block, uint64_t size) {
  const uint64_t half = block->size / 2 / 8 * 8;
  if (half < kHeader || half - kHeader < size) return;
  const uint64_t whole = block->size;
  block->size = half - kHeader;
  blocks_.insert(std::next(block), {block->end(), whole - block->size - kHeader});
}

void Model::SpaceFit(Link block, uint64_t size) {
  const uint64_t extra = block->size - size;
  if (extra == 0) return;
  if (RightIsFree(block)) {
    std::next(block)->position -= extra;
    std::next(block)->size += extra;
  } else if (LeftIsFree(block)) {
    std::prev(block)->size += extra;
    block->position += extra;
  } else if (extra > 3 * kHeader) {
    blocks_.insert(block, {block->position, extra - kHeader});
    block->position += extra;
  } else {
    return;
  }
  block->size = size;
}

bool Model::Free(uint64_t offset) {
  auto block = blocks_.begin();
  while (block != blocks_.end() && block->offset() != offset) ++block;
  if (block == blocks_.end() || block->free || block->listed) return false;
  if (options_.fit == Fit::kQuick && block->size <= kLargestListed) {
    block->listed = true;
    quick_lists_[block->size].push_back(block);
  } else {
    Merge(block);
  }
  return true;
}

// False if the quick lists were empty.
bool Model::FreeListed() {
  bool any = false;
  for (const auto& [size, list] : std::exchange(quick_lists_, {})) {
    for (const Link& block : list) Merge(block);
    any |= !list.empty();
  }
  return any;
}

void Model::Merge(Link block) {
  block->listed = false;
  block->free = true;
  if (RightIsFree(block)) AbsorbRight(block);
  if (LeftIsFree(block)) AbsorbRight(std::prev(block));
}

void Model::AbsorbRight(Link block) {
  if (rover_ == std::next(block)) rover_ = block;
  block->size += kHeader + std::next(block)->size;
  blocks_.erase(std::next(block));
}

}  // namespace headfirst::model
