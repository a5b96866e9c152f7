// The paper, to the letter: a list of blocks, and a walk of it for everything. It shares no code
// with the heap, for which it is the oracle.
#pragma once

#include <cstdint>
#include <list>
#include <map>
#include <optional>
#include <vector>

namespace headfirst::model {

inline constexpr uint64_t kHeader = 16;
// Under quick fit, a freed block of up to this size waits on a list.
inline constexpr uint64_t kLargestListed = 1024;

struct Block {
  uint64_t position = 0;
  uint64_t size = 0;
  bool free = true;
  bool listed = false;  // Freed, but on a quick list, and so not free to merge.

  uint64_t offset() const { return position + kHeader; }
  uint64_t end() const { return offset() + size; }
};

// The paper has best fit, and asks whether head-first placement would help the others. Quick
// fit tries the list for the size, then best fit, then best fit with the lists freed.
enum class Fit { kBest, kFirst, kNext, kWorst, kHalf, kQuick };

struct Options {
  uint64_t region_bytes = uint64_t{16} << 20;
  bool head_first = true;
  int head_reserve_percent = 75;
  Fit fit = Fit::kBest;
};

class Model {
 public:
  explicit Model(const Options& options);
  Model(const Model&) = delete;

  // Returns the offset. The rules leave the choice among equally good holes open: this takes the
  // one that contains the offset `preferred` if there is one, else the lowest.
  std::optional<uint64_t> Create(uint64_t size, uint64_t preferred = 0);
  bool Free(uint64_t offset);

  const std::list<Block>& blocks() const { return blocks_; }

 private:
  using Link = std::list<Block>::iterator;

  Link Find(uint64_t size, uint64_t preferred);
  Link FirstFit(Link from, Link to, uint64_t size);
  Link WorstFit(uint64_t size);
  Link HalfFit(uint64_t size);
  bool FreeListed();
  void Merge(Link block);
  Link Stitch(uint64_t size);
  void ChunkUp(Link block, uint64_t size);
  void SpaceFit(Link block, uint64_t size);
  void AbsorbRight(Link block);
  bool RightIsFree(Link block) { return ++block != blocks_.end() && block->free; }
  bool LeftIsFree(Link block) { return block != blocks_.begin() && (--block)->free; }

  Options options_;
  std::list<Block> blocks_;
  Link rover_;                                         // Where next fit resumes.
  std::map<uint64_t, std::vector<Link>> quick_lists_;  // By size.
};

}  // namespace headfirst::model
