// The memory behind a sparse region: reserved as blocks need it, and returned when it has stayed
// free.
#pragma once

#include <array>
#include <chrono>
#include <optional>

#include <absl/status/status.h>

#include "core/support/range_set.h"

namespace headfirst::server {

// Reserving or returning gigabytes takes most of a second, so that is done a slice at a time, by
// Work. Ranges are of the file's bytes.
class Pages {
 public:
  explicit Pages(int file);

  enum class Outcome { kReserved, kLater, kRefused };

  // Puts memory behind every page that the range touches, so that using it cannot be SIGBUS. If
  // that is much and the caller `may_wait`, Work does it, and the caller tries again after
  // preparing().
  Outcome Reserve(Range range, bool may_wait);
  bool preparing() const { return !wanted_.empty(); }
  // Why the last Reserve was refused. OK if it was not.
  const absl::Status& trouble() const { return trouble_; }

  // `freed` is no longer used, and lies in `hole`, none of which is.
  void Release(Range freed, Range hole);
  // Returns the whole pages of a hole at once, whatever is known of them.
  void Discard(Range hole);

  void Work();
  std::chrono::milliseconds TimeUntilWork() const;

 private:
  Range Touching(Range range) const;
  Range Within(Range range) const;
  // An errno, or 0.
  int Fill(Range pages);
  uint64_t FreeSpace() const;
  void Punch(Range pages);

  const int file_;
  const uint64_t page_bytes_;
  RangeSet reserved_;
  // Reserved but free, youngest first. They move along once in each period, and the last are due.
  std::array<RangeSet, 3> idle_;
  std::chrono::steady_clock::time_point next_ageing_;
  RangeSet wanted_;
  bool preparing_failed_ = false;
  absl::Status trouble_;
};

}  // namespace headfirst::server
