#include "headfirst/arena.h"

#include <algorithm>

#include <absl/strings/str_cat.h>

#include "client/handles/quarantine.h"
#include "client/session/session.h"
#include "core/support/status_macros.h"

namespace headfirst {

Arena::Arena(Client client, const ArenaOptions& options)
    : client_(std::move(client)),
      base_(client_.mapped_bytes().data()),
      first_block_bytes_(options.first_block_bytes),
      spare_bytes_(
          options.spare_bytes.value_or(std::min(client_.mapped_bytes().size() / 8, 4 * kMiB))),
      heap_(client_.mapped_bytes().size()) {
  Start();
}

Arena::~Arena() = default;

void Arena::Start() {
  generation_ = fast_generation_ = internal::ForkGeneration();
  if (internal::Annotations* annotations = internal::Annotations::Get()) {
    quarantine_ = std::make_unique<internal::Quarantine>(*annotations);
    fast_generation_ = UINT64_MAX;
  }
}

uint64_t Arena::used_bytes() const {
  return quarantine_ ? quarantine_->live_bytes() : heap_.used_bytes();
}

void* Arena::do_allocate(size_t size, size_t alignment) {
  const absl::StatusOr<void*> object = Allocate(size, alignment);
  if (!object.ok()) throw std::bad_alloc();
  return *object;
}

void Arena::StartAgain() {
  Start();
  held_bytes_ = most_held_bytes_ = 0;
  for (auto& [span, block] : blocks_) {
    inherited_.push_back({block.offset(), block.size()});
    set_aside_.push_back(std::move(block));  // Dropping it would end this child's hold.
  }
  blocks_.clear();
  emptied_.clear();
  leaving_.clear();
  heap_ = internal::QuickFit(client_.mapped_bytes().size());
}

absl::StatusOr<void*> Arena::AllocateSlowly(uint64_t size, uint64_t alignment) {
  if (alignment != kGranule) HF_RETURN_IF_ERROR(CheckAlignment(alignment));
  if (inherited()) StartAgain();
  size = std::clamp<uint64_t>(size, 1, kMaxRegionBytes);
  if (quarantine_ == nullptr) return Place(size, alignment);
  HF_ASSIGN_OR_RETURN(void* object, Place(size + internal::Quarantine::kRedZoneBytes, alignment));
  quarantine_->AddLive(static_cast<std::byte*>(object), size);
  return object;
}

absl::StatusOr<void*> Arena::Place(uint64_t size, uint64_t alignment) {
  uint64_t offset = heap_.Allocate(size, alignment);
  if (offset == 0) {
    const absl::Status grown = Grow(internal::QuickFit::SpanBytesFor(size, alignment));
    if (!grown.ok()) heap_.Flush();
    offset = heap_.Allocate(size, alignment);
    if (offset == 0) {
      return grown.ok() ? absl::InternalError("the arena's new block is too small") : grown;
    }
  }
  return base_ + offset;
}

absl::Status Arena::FinishFree(const void* object, Freed freed) {
  if (freed == Freed::kLastOfSpan) OnEmptied(heap_.SpanOf(OffsetOf(object)));
  if (freed != Freed::kNothing) return absl::OkStatus();
  return absl::NotFoundError(absl::StrCat("the arena has no object at offset ", OffsetOf(object),
                                          ": was it freed already, or is it another's?"));
}

absl::Status Arena::FreeInHeap(const void* object) {
  return FinishFree(object, heap_.Free(OffsetOf(object)));
}

void Arena::DrainQuarantine(bool all) {
  while (const auto object = quarantine_->TakeOldest(all)) FreeInHeap(*object).IgnoreError();
}

absl::Status Arena::FreeSlowly(const void* object) {
  if (inherited()) StartAgain();
  if (quarantine_ == nullptr) return FreeInHeap(object);
  if (!quarantine_->Put(object)) return FinishFree(object, Freed::kNothing);
  // Freed objects must not keep an idle arena's blocks from the daemon.
  DrainQuarantine(quarantine_->live_bytes() == 0 && held_bytes_ > spare_bytes_);
  return absl::OkStatus();
}

absl::Status Arena::Grow(uint64_t least_bytes) {
  HF_ASSIGN_OR_RETURN(Block block, TakeBlock(least_bytes));
  // There, freeing an inherited object could not be told from freeing a new one.
  for (const Extent& old : inherited_) {
    if (old.end() <= block.offset() || block.offset() + block.size() <= old.offset) continue;
    set_aside_.push_back(std::move(block));
    return Grow(least_bytes);
  }
  HF_ASSIGN_OR_RETURN(const Span span, heap_.AddSpan(block.offset(), block.size()));
  if (quarantine_) quarantine_->AddBlock(block.grant());
  held_bytes_ += block.size();
  most_held_bytes_ = std::max(most_held_bytes_, held_bytes_);
  blocks_.emplace(span, std::move(block));
  return absl::OkStatus();
}

absl::StatusOr<Block> Arena::TakeBlock(uint64_t least_bytes) {
  for (auto leaving = leaving_.begin(); leaving != leaving_.end(); ++leaving) {
    if (leaving->size >= least_bytes && leaving->session->CancelFree(leaving->id)) {
      Block recalled(std::move(*leaving));
      leaving_.erase(leaving);
      return recalled;
    }
  }
  leaving_.clear();

  // One object keeps its whole block, and in a sparse region all of a block takes memory.
  const uint64_t largest =
      std::min(std::max(16 * kMiB, most_held_bytes_ / 8), client_.mapped_bytes().size() / 4);
  uint64_t bytes = std::max(first_block_bytes_, std::min(most_held_bytes_, largest));
  absl::StatusOr<Block> block = client_.Allocate(std::max(bytes, least_bytes));
  while (absl::IsResourceExhausted(block.status())) {
    const uint64_t held = held_bytes_;
    Trim();
    if (held == held_bytes_ && bytes <= least_bytes) break;
    bytes /= 4;
    block = client_.Allocate(std::max(bytes, least_bytes));
  }
  return block;
}

void Arena::Trim() {
  if (quarantine_ && !inherited()) DrainQuarantine(/*all=*/true);
  GiveBack(0);
  most_held_bytes_ = held_bytes_;
  if (!leaving_.empty()) leaving_.front().session->Flush().IgnoreError();
  leaving_.clear();
}

void Arena::OnEmptied(Span span) {
  if (std::ranges::find(emptied_, span) == emptied_.end()) emptied_.push_back(span);
  if (held_bytes_ > spare_bytes_) GiveBack(spare_bytes_);
}

void Arena::GiveBack(uint64_t spare_bytes) {
  if (inherited()) StartAgain();
  std::erase_if(emptied_, [&](Span span) { return !heap_.IsEmpty(span); });
  std::erase_if(emptied_, [&](Span span) {
    if (const uint64_t bytes = blocks_.at(span).size(); bytes <= spare_bytes) {
      spare_bytes -= bytes;
      return false;
    }
    heap_.RemoveSpan(span);
    Block block = std::move(blocks_.extract(span).mapped());
    held_bytes_ -= block.size();
    if (quarantine_) {  // A grant that lingered would keep the bytes poisoned.
      block.Free().IgnoreError();
    } else {
      const internal::Grant& grant = leaving_.emplace_back(block.TakeGrant());
      grant.session->Defer({grant.offset, grant.id});
    }
    return true;
  });
}

}  // namespace headfirst
