#include "client/simulation/memory_copies.h"

#include <cstring>

#include <absl/strings/str_cat.h>

#include "client/simulation/checksum.h"
#include "client/simulation/manifest.h"
#include "core/support/status_macros.h"
#include "headfirst/heap.h"

namespace headfirst::simulation {
namespace {

// A block has this, the text from EncodePart, and then each array at a multiple of kLine.
struct CopyHeader {
  uint64_t text_bytes;
  uint64_t text_hash;
};
constexpr uint64_t kLine = 64;

uint64_t NextLine(uint64_t offset) { return RoundUp(offset, kLine); }

}  // namespace

uint32_t FreeSlot(const State& state) {
  const Commit newest = state.newest;
  const uint32_t pinned = state.pinned;
  uint32_t slot = 0;
  while ((newest.step != 0 && slot == newest.slot) || slot + 1 == pinned) ++slot;
  return slot;
}

std::string MemoryCopies::NameOf(uint32_t slot) const {
  return absl::StrCat("headfirst.checkpoint.", slot, ".rank.", rank_);
}

absl::Status MemoryCopies::MakeRoom(uint32_t slot, uint64_t bytes) {
  constexpr uint64_t kRoomForLongerText = 1024;
  Block& block = blocks_[slot];
  if (!block) block = client_.Open(NameOf(slot)).value_or(Block());  // An earlier attempt's.
  if (block.length() >= bytes) return absl::OkStatus();
  // A state that has grown is likely to grow again.
  const uint64_t wanted = bytes + kRoomForLongerText + (block ? bytes / 8 : 0);
  if (block) Remove(slot);
  HF_ASSIGN_OR_RETURN(Block made, client_.Allocate(wanted, {.alignment = kLine}));
  HF_RETURN_IF_ERROR(made.Publish(NameOf(slot), {.keep = true}));
  block = std::move(made);
  return absl::OkStatus();
}

absl::Status MemoryCopies::Save(uint32_t slot, const Part& part) {
  const std::string text = EncodePart(part);
  const CopyHeader header = {text.size(), Hash(text)};
  uint64_t bytes = sizeof header + text.size();
  for (const Array& array : part.arrays) bytes = NextLine(bytes) + array.bytes.size();
  HF_RETURN_IF_ERROR(MakeRoom(slot, bytes));

  std::byte* block = blocks_[slot].data();
  std::memcpy(block, &header, sizeof header);
  std::memcpy(block + sizeof header, text.data(), text.size());
  uint64_t offset = sizeof header + text.size();
  for (const Array& array : part.arrays) {
    array.CopyTo(block + NextLine(offset));
    offset = NextLine(offset) + array.bytes.size();
  }
  return absl::OkStatus();
}

absl::StatusOr<LoadedPart> MemoryCopies::Load(Commit commit) const {
  const absl::Status damaged = absl::DataLossError(NameOf(commit.slot) + " is gone or overwritten");
  absl::StatusOr<Block> opened = client_.Open(NameOf(commit.slot));
  if (!opened.ok()) return absl::IsNotFound(opened.status()) ? damaged : opened.status();
  const auto block = std::make_shared<const Block>(*std::move(opened));
  const std::span<const std::byte> bytes = block->as<std::byte>();
  CopyHeader header = {};
  if (bytes.size() < sizeof header) return damaged;
  std::memcpy(&header, bytes.data(), sizeof header);
  if (header.text_bytes > bytes.size() - sizeof header) return damaged;
  const absl::string_view text(reinterpret_cast<const char*>(bytes.data()) + sizeof header,
                               header.text_bytes);
  if (Hash(text) != header.text_hash) return damaged;

  HF_ASSIGN_OR_RETURN(Part part, DecodePart(text));
  if (part.step != commit.step) return damaged;
  uint64_t offset = sizeof header + text.size();
  for (Array& array : part.arrays) {
    const auto [begin, end] = part.RangeOf(array.info);
    if (NextLine(offset) + (end - begin) > bytes.size()) return damaged;
    array.bytes = bytes.subspan(NextLine(offset), end - begin);
    offset = NextLine(offset) + array.bytes.size();
  }
  return LoadedPart{std::move(part), {block}};
}

void MemoryCopies::Remove(uint32_t slot) {
  client_.Unpublish(NameOf(slot)).IgnoreError();  // It may never have been made.
  if (blocks_[slot]) blocks_[slot].Free().IgnoreError();
}

}  // namespace headfirst::simulation
