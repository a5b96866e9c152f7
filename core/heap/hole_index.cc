#include "headfirst/internal/hole_index.h"

#include <algorithm>

namespace headfirst::internal {

Slot HoleIndex::BestLarge(const Chain& chain, uint64_t size) const {
  Slot best = kNoSlot;
  uint64_t best_size = UINT64_MAX;
  if (!tree_.empty()) {
    const auto found = size <= kLarge ? tree_.begin() : tree_.lower_bound({size, 0, kNoSlot});
    if (found != tree_.end()) std::tie(best_size, std::ignore, best) = *found;
  }
  for (const Slot slot : recent_) {
    // One comparison for "size <= its size < best_size", which thus needs no branch.
    const bool better = chain[slot].size - size < best_size - size;
    best = better ? slot : best;
    best_size = better ? chain[slot].size : best_size;
  }
  return best;
}

Slot HoleIndex::Largest(const Chain& chain) const {
  Slot largest = tree_.empty() ? kNoSlot : std::get<Slot>(*tree_.rbegin());
  for (const Slot slot : recent_) {
    if (chain[slot].size > chain[largest].size) largest = slot;
  }
  for (size_t word = words_.size(); largest == kNoSlot && word-- > 0;) {
    if (words_[word] != 0) largest = bins_[word * 64 + std::bit_width(words_[word]) - 1];
  }
  return largest;
}

void HoleIndex::AddLarge(Chain& chain, Slot slot) {
  Slot* place = std::ranges::find(recent_, kNoSlot);
  if (place == recent_.end()) {
    place = &recent_[next_evicted_++ % recent_.size()];
    chain[*place].prev = kInTree;
    tree_.insert(KeyOf(chain, *place));
  }
  *place = slot;
  chain[slot].prev = kInRecent;
  chain[slot].next = static_cast<Slot>(place - recent_.data());
}

void HoleIndex::DropLarge(Chain& chain, Slot slot) {
  if (chain[slot].prev == kInRecent) {
    recent_[chain[slot].next] = kNoSlot;
  } else {
    tree_.erase(KeyOf(chain, slot));
  }
}

bool HoleIndex::Consistent(const Chain& chain) const {
  size_t count = 0;
  for (size_t bin = 0; bin < kBins; ++bin) {
    const uint64_t word = words_[bin / 64];
    if (((word >> (bin % 64)) & 1) != uint64_t{bins_[bin] != kNoSlot}) return false;
    if (word != 0 && ((summary_ >> (bin / 64)) & 1) == 0) return false;
    for (Slot prev = kNoSlot, slot = bins_[bin]; slot != kNoSlot; slot = chain[slot].next) {
      if (++count > size_ || chain[slot].size != bin * 8 || chain[slot].prev != prev) return false;
      prev = slot;
    }
  }
  for (size_t place = 0; place < recent_.size(); ++place) {
    if (recent_[place] == kNoSlot) continue;
    const Node& node = chain[recent_[place]];
    if (node.prev != kInRecent || node.next != place || node.size < kLarge) return false;
    ++count;
  }
  for (const Key& key : tree_) {
    const Slot slot = std::get<Slot>(key);
    if (chain[slot].prev != kInTree || key != KeyOf(chain, slot)) return false;
  }
  return count + tree_.size() == size_;
}

}  // namespace headfirst::internal
