#include "server/system/pages.h"

#include <fcntl.h>
#include <sys/vfs.h>
#include <unistd.h>

#include <absl/strings/str_cat.h>

#include "headfirst/heap.h"
#include "headfirst/size.h"

namespace headfirst::server {
namespace {

constexpr uint64_t kSliceBytes = 4 * kMiB;  // About a millisecond's work.
// A free page goes back after one to two of these.
constexpr std::chrono::milliseconds kPeriod(600);

Range FirstSlice(const RangeSet& set) {
  const Range front = set.front();
  return {front.begin, std::min(front.end, RoundDown(front.begin, kSliceBytes) + kSliceBytes)};
}

}  // namespace

Pages::Pages(int file) : file_(file), page_bytes_(getpagesize()) {}

Range Pages::Touching(Range range) const {
  return {RoundDown(range.begin, page_bytes_), RoundUp(range.end, page_bytes_)};
}

Range Pages::Within(Range range) const {
  return {RoundUp(range.begin, page_bytes_), RoundDown(range.end, page_bytes_)};
}

// Until a block takes them, the new pages are idle.
int Pages::Fill(Range pages) {
  for (const Range gap : reserved_.Gaps(pages)) {
    if (TEMP_FAILURE_RETRY(fallocate(file_, FALLOC_FL_KEEP_SIZE, static_cast<off_t>(gap.begin),
                                     static_cast<off_t>(gap.size()))) != 0) {
      return errno;
    }
    reserved_.Add(gap);
    idle_.front().Add(gap);
  }
  return 0;
}

// A tmpfs without a size limit reports no blocks at all.
uint64_t Pages::FreeSpace() const {
  struct statfs fs = {};
  return fstatfs(file_, &fs) != 0 || fs.f_blocks == 0 ? UINT64_MAX : fs.f_bavail * fs.f_bsize;
}

Pages::Outcome Pages::Reserve(Range range, bool may_wait) {
  const Range pages = Touching(range);
  trouble_ = absl::OkStatus();
  if (!reserved_.Covers(pages)) {
    const auto missing = [&] {
      uint64_t bytes = 0;
      for (const Range gap : reserved_.Gaps(pages)) bytes += gap.size();
      return bytes;
    };
    if (missing() > FreeSpace()) {  // Idle pages elsewhere may make up the difference.
      for (RangeSet& idle : idle_) {
        while (!idle.empty()) Punch(idle.front());
      }
    }
    const uint64_t needed = missing();
    const bool hopeless = needed > FreeSpace();
    if (!hopeless && may_wait && needed > kSliceBytes && !std::exchange(preparing_failed_, false)) {
      wanted_.Add(pages);
      return Outcome::kLater;
    }
    if (const int error = hopeless ? ENOSPC : Fill(pages)) {
      trouble_ = absl::ResourceExhaustedError(
          absl::StrCat(error == ENOSPC ? "the region's tmpfs is full"
                                       : "the system has no memory for the region",
                       ": the block needs ", FormatSize(needed), " more, and ",
                       FormatSize(std::min(FreeSpace(), needed)),
                       " is free; free some blocks or other files there, or enlarge the tmpfs (in "
                       "Docker, --shm-size)"));
      return Outcome::kRefused;
    }
  }
  for (RangeSet& idle : idle_) idle.Remove(pages);
  return Outcome::kReserved;
}

void Pages::Release(Range freed, Range hole) {
  const Range touched = Touching(freed);
  const Range unused = Within(hole);
  const Range pages = {std::max(touched.begin, unused.begin), std::min(touched.end, unused.end)};
  idle_.front().Add(pages);
}

void Pages::Discard(Range hole) { Punch(Within(hole)); }

void Pages::Punch(Range pages) {
  if (pages.empty()) return;
  fallocate(file_, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, static_cast<off_t>(pages.begin),
            static_cast<off_t>(pages.size()));
  reserved_.Remove(pages);
  for (RangeSet& idle : idle_) idle.Remove(pages);
}

void Pages::Work() {
  const auto now = std::chrono::steady_clock::now();
  if (preparing()) {
    const Range slice = FirstSlice(wanted_);
    wanted_.Remove(slice);
    for (size_t age = 1; age < idle_.size(); ++age) {  // What is there already must stay too.
      while (!idle_[age].empty()) {
        idle_.front().Add(idle_[age].front());
        idle_[age].Remove(idle_[age].front());
      }
    }
    preparing_failed_ = Fill(slice) != 0;
    if (preparing_failed_) wanted_ = {};
    next_ageing_ = now + kPeriod;
  } else if (!idle_.back().empty()) {
    Punch(FirstSlice(idle_.back()));
  } else if (now >= next_ageing_) {
    std::rotate(idle_.begin(), idle_.end() - 1, idle_.end());
    next_ageing_ = now + kPeriod;
  }
}

std::chrono::milliseconds Pages::TimeUntilWork() const {
  if (preparing() || !idle_.back().empty()) return {};
  return std::ranges::all_of(idle_, &RangeSet::empty) ? 2 * kPeriod : kPeriod / 6;
}

}  // namespace headfirst::server
