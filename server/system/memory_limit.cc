#include "server/system/memory_limit.h"

#include <absl/strings/str_cat.h>

#include "core/support/text.h"
#include "headfirst/limits.h"
#include "headfirst/size.h"

namespace headfirst::server {
namespace {

// A reading serves until this much has been reserved, which is less than any headroom.
constexpr uint64_t kBytesPerReading = 4 * kMiB;
constexpr std::chrono::milliseconds kOldestToGrant(100);
// Not 0, or a batch would take a reading for each block that is refused.
constexpr std::chrono::milliseconds kOldestToRefuse(1);

}  // namespace

bool MemoryLimit::Refresh(uint64_t bytes, bool may_wait) {
  if (may_wait && pending_) return false;  // A grant now would outdate the reading.
  const Clock::duration oldest = bytes <= room() ? kOldestToGrant : kOldestToRefuse;
  if (!cgroups_ || Clock::now() - oldest < read_at_) return true;
  if (!may_wait || !wake_reader_) {
    const std::vector<MemoryReading> readings = Read();
    Record(readings, Clock::now());
    return true;
  }
  pending_ = true;
  outdated_ = false;
  wake_reader_();
  return false;
}

void MemoryLimit::SetReader(std::function<void()> wake) {
  wake_reader_ = std::move(wake);
  pending_ = false;
}

std::vector<MemoryReading> MemoryLimit::Read() const {
  return cgroups_ ? cgroups_->ReadMemoryLimits() : std::vector<MemoryReading>();
}

void MemoryLimit::Deliver(const std::vector<MemoryReading>& readings,
                          const std::function<void()>& use) {
  const Clock::time_point now = Clock::now();
  pending_ = false;
  if (!outdated_) Record(readings, Clock::time_point::max());
  use();
  read_at_ = std::min(read_at_, now);
}

void MemoryLimit::Record(const std::vector<MemoryReading>& readings, Clock::time_point time) {
  tightest_.reset();
  capacity_ = UINT64_MAX;
  for (const MemoryReading& reading : readings) {
    capacity_ = std::min(capacity_, reading.capacity());
    if (reading.room() < room()) tightest_ = reading;
  }
  read_at_ = time;
  charged_ = 0;
}

void MemoryLimit::Charge(uint64_t bytes) {
  outdated_ = true;
  if (!tightest_) return;
  tightest_->used += bytes;
  charged_ += bytes;
  if (charged_ >= kBytesPerReading) read_at_ = {};
}

void MemoryLimit::Uncharge() {
  outdated_ = true;
  read_at_ = {};
}

absl::Status MemoryLimit::Refusal(absl::string_view what, uint64_t bytes,
                                  absl::string_view remedy) const {
  const MemoryReading reading = tightest_.value_or(MemoryReading());
  return absl::ResourceExhaustedError(absl::StrCat(
      what, " needs ", FormatSize(bytes), ", which the memory limit of ", FormatSize(reading.limit),
      " in ", Printable(reading.file), " does not allow: ", FormatSize(reading.used),
      " is in use, and ", FormatSize(reading.headroom()), " is kept as headroom; ", remedy,
      ", or raise the limit (in Slurm, --mem; in Docker, --memory)"));
}

}  // namespace headfirst::server
