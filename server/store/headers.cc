// Finds overruns from damaged headers. The daemon writes headers only for this, and never takes a
// size or an offset from one.
#include <absl/strings/str_cat.h>

#include "server/store/store.h"
#include "server/system/log.h"

namespace headfirst::server {

std::optional<Extent> Store::Suspect(const HeapRow& damaged) const {
  // One overrun can cross many small blocks. The bound avoids a walk of the whole heap when all of
  // the region has been overwritten.
  constexpr int kLongestTrail = 64;
  std::optional<HeapRow> left = heap_.Left(damaged.slot);
  for (int i = 0; i < kLongestTrail && left && region_.OverrunThrough(left->position()); ++i) {
    const std::optional<HeapRow> further = heap_.Left(left->slot);
    if (!further) break;
    left = further;
  }
  return left && !left->free ? left : std::nullopt;
}

void Store::ReportDamage(uint32_t slot) {
  const std::optional<HeapRow> own = HeapRow{heap_.At(slot)};
  for (const std::optional<HeapRow>& row : {heap_.Right(slot), own}) {
    if (!row || region_.HeaderIntact(row->position())) continue;
    ++damaged_headers_;
    if (damage_log_.Allows()) {
      const std::optional<Extent> suspect = Suspect(*row);
      const Owner* owner = suspect ? holdings_[suspect->slot].owner : nullptr;
      Log(Level::kWarning, "the header at ", row->position(), " was overwritten, probably ",
          !suspect ? "by a write to free space"
                   : absl::StrCat("by an overrun of the block at offset ", suspect->offset, ", of ",
                                  owner ? NameOf(*owner) : "no owner"));
    }
    region_.WriteHeader(row->position());
  }
}

}  // namespace headfirst::server
