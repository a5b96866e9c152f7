// The store's names and references.
#include "core/status_macros.h"
#include "server/store.h"

namespace headfirst::server {

std::optional<uint32_t> Store::FindName(const std::string& name) const {
  const auto found = names_.find(name);
  return found == names_.end() ? std::nullopt : std::optional(found->second);
}

absl::Status Store::Publish(uint32_t slot, Share share, bool keep) {
  names_[share.name] = slot;
  share.readers = ShareOf(slot).readers;
  ShareOf(slot) = std::move(share);
  if (keep) {
    HF_RETURN_IF_ERROR(AddReference(slot, *holdings_[slot].owner));
    Unlink(slot);
  }
  Settle(slot);
  return absl::OkStatus();
}

void Store::Unpublish(uint32_t slot) {
  DropName(slot);
  Settle(slot);
}

void Store::Take(uint32_t slot, Owner& taker) {
  DropName(slot);
  Transfer(slot, taker);
}

absl::Status Store::AddReference(uint32_t slot, Owner& reader) {
  reader.references.emplace(slot, Reference());
  ++ShareOf(slot).readers;
  ++references_;
  ++version_;
  return absl::OkStatus();
}

bool Store::DropReference(uint32_t slot, Owner& reader) {
  const auto reference = reader.references.find(slot);
  if (reference == reader.references.end()) return false;
  reader.references.erase(reference);
  --ShareOf(slot).readers;
  --references_;
  Settle(slot);
  return true;
}

Share& Store::ShareOf(uint32_t slot) {
  holdings_[slot].shared = true;
  return shares_[slot];
}

void Store::DropName(uint32_t slot) {
  Share& share = ShareOf(slot);
  names_.erase(share.name);
  share = {.readers = share.readers};
}

}  // namespace headfirst::server
