#include "server/system/pages.h"

#include <fcntl.h>
#include <sys/vfs.h>
#include <unistd.h>

#include <absl/strings/str_cat.h>

#include "core/support/status_macros.h"
#include "headfirst/heap.h"
#include "headfirst/size.h"

namespace headfirst::server {
namespace {

// A free page goes back after one to two of these.
constexpr std::chrono::milliseconds kPeriod(600);

Range FirstSlice(Range range) {
  const uint64_t end = RoundDown(range.begin, Pages::kSliceBytes) + Pages::kSliceBytes;
  return {range.begin, std::min(range.end, end)};
}

absl::Status FillFailure(int error) {
  if (error == EOPNOTSUPP || error == ENOSYS) {
    return absl::FailedPreconditionError(
        "--size auto needs a fallocate that can keep a file's size (FALLOC_FL_KEEP_SIZE), which "
        "this system refuses, as gVisor does: give --size a number, or choose a --dir on a tmpfs");
  }
  return absl::ResourceExhaustedError(
      absl::StrCat(absl::ErrnoToStatus(error, "cannot reserve the region's pages").message(),
                   "; free some blocks"));
}

}  // namespace

Pages::Pages(const Region& region, HugePages& huge_pages, MemoryLimit& limit)
    : region_(region),
      huge_pages_(huge_pages),
      file_(region.fd()),
      page_bytes_(getpagesize()),
      limit_(limit) {}

Range Pages::Touching(Range range) const {
  return {RoundDown(range.begin, page_bytes_), RoundUp(range.end, page_bytes_)};
}

Range Pages::Within(Range range) const {
  return {RoundUp(range.begin, page_bytes_), RoundDown(range.end, page_bytes_)};
}

uint64_t Pages::IdleBytes() const {
  uint64_t bytes = 0;
  for (const RangeSet& idle : idle_) bytes += idle.size();
  return bytes;
}

uint64_t Pages::IdleBytes(Range pages) const {
  uint64_t bytes = 0;
  for (const RangeSet& idle : idle_) bytes += idle.Count(pages);
  return bytes;
}

// Changes only those of the pages that are idle.
void Pages::SetAge(Range pages, Age age) {
  for (RangeSet& idle : idle_) {
    if (&idle == &idle_[age] || idle.Count(pages) == 0) continue;
    uint64_t begin = pages.begin;
    for (const Range gap : idle.Gaps(pages)) {
      idle_[age].Add({std::exchange(begin, gap.end), gap.begin});
    }
    idle_[age].Add({begin, pages.end});
    idle.Remove(pages);
  }
}

void Pages::MoveAll(Age from, Age to) {
  if (idle_[to].empty()) std::swap(idle_[from], idle_[to]);
  while (!idle_[from].empty()) SetAge(idle_[from].front(), to);
}

// A tmpfs without a size limit reports no blocks at all.
uint64_t Pages::FreeSpace() const {
  struct statfs fs = {};
  return fstatfs(file_, &fs) != 0 || fs.f_blocks == 0 ? UINT64_MAX : fs.f_bavail * fs.f_bsize;
}

bool Pages::HasRoom(uint64_t bytes, uint64_t returned, bool may_wait) {
  return bytes <= returned ||
         (limit_.Allows(bytes - returned, may_wait) && bytes - returned <= FreeSpace());
}

bool Pages::ReturnSlice(Age youngest) {
  for (int age = kDue; age >= youngest; --age) {
    if (idle_[age].empty()) continue;
    Punch(FirstSlice(idle_[age].front()));
    return true;
  }
  return false;
}

absl::Status Pages::Refusal(uint64_t bytes) const {
  const uint64_t free_space = FreeSpace();
  if (limit_.room() < free_space) return limit_.Refusal("the block", bytes, "free some blocks");
  return absl::ResourceExhaustedError(absl::StrCat(
      "the region's tmpfs is full: the block needs ", FormatSize(bytes), " more, and ",
      FormatSize(std::min(free_space, bytes)),
      " is free; free some blocks or other files there, or enlarge the tmpfs (in Docker, "
      "--shm-size)"));
}

absl::Status Pages::CheckCouldEverFit(uint64_t bytes, bool may_wait) const {
  if (bytes <= kSliceBytes || limit_.CouldEverAllow(bytes, may_wait)) return absl::OkStatus();
  return limit_.Refusal("the block", bytes, "ask for less");
}

uint64_t Pages::BytesAllowed() const {
  limit_.Refresh(0, /*may_wait=*/true);
  return std::min(limit_.room(), kMaxRegionBytes) + IdleBytes();
}

// Until a block takes them, the new pages are idle.
absl::Status Pages::Fill(Range pages) {
  for (const Range gap : reserved_.Gaps(pages)) {
    if (TEMP_FAILURE_RETRY(fallocate(file_, FALLOC_FL_KEEP_SIZE, static_cast<off_t>(gap.begin),
                                     static_cast<off_t>(gap.size()))) != 0) {
      return FillFailure(errno);
    }
    reserved_.Add(gap);
    idle_[kPlanned].Add(gap);
    limit_.Charge(gap.size());
  }
  return absl::OkStatus();
}

void Pages::Punch(Range pages) {
  if (pages.empty()) return;
  fallocate(file_, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, static_cast<off_t>(pages.begin),
            static_cast<off_t>(pages.size()));
  reserved_.Remove(pages);
  huge_pages_.Forget(pages);
  for (RangeSet& idle : idle_) idle.Remove(pages);
  limit_.Uncharge();
}

absl::Status Pages::Adopt(Range range) {
  const Range pages = Touching(range);
  HF_RETURN_IF_ERROR(Fill(pages));
  for (RangeSet& idle : idle_) idle.Remove(pages);
  return absl::OkStatus();
}

absl::Status Pages::Reserve(Range range, bool may_wait) {
  const Range pages = Touching(range);
  if (!reserved_.Covers(pages)) {
    const auto missing = [&] { return pages.size() - reserved_.Count(pages); };
    const uint64_t unused = missing() + IdleBytes(pages);
    while (!HasRoom(missing(), 0, may_wait)) {
      if (!(may_wait && reading_pending()) && HasRoom(unused, IdleBytes(), may_wait)) {
        SetAge(pages, kPlanned);  // Its own go last.
        if (ReturnSlice(kPlanned)) continue;
      }
      return Refusal(unused);
    }
    HF_RETURN_IF_ERROR(Fill(pages));
  }
  for (RangeSet& idle : idle_) idle.Remove(pages);
  return absl::OkStatus();
}

bool Pages::AddTo(Plan& plan, Range range) {
  const Range pages = Touching(range);
  uint64_t missing = 0;
  uint64_t idle = 0;
  for (const Range gap : plan.pages.Gaps(pages)) {
    missing += gap.size() - reserved_.Count(gap);
    idle += IdleBytes(gap);
  }
  if (!HasRoom(plan.unused_bytes + missing + idle, IdleBytes(), /*may_wait=*/true)) return false;
  plan.pages.Add(pages);
  plan.header_pages.Add({pages.begin, pages.begin + page_bytes_});
  plan.header_pages.Add({pages.end - page_bytes_, pages.end});
  plan.unused_bytes += missing + idle;
  plan.missing_bytes += missing;
  return true;
}

bool Pages::Prepare(Plan plan) {
  const bool much = plan.missing_bytes > kSliceBytes;
  if (plan.missing_bytes == 0 || preparing()) return much;
  // If preparing has just failed, skip it, so that Reserve meets the same error and reports it.
  if (much && !std::exchange(preparing_failed_, false)) {
    wanted_ = plan.pages;
    wanted_headers_ = std::move(plan.header_pages);
  }
  MoveAll(kPlanned, kNew);
  for (; !plan.pages.empty(); plan.pages.Remove(plan.pages.front())) {
    SetAge(plan.pages.front(), kPlanned);
  }
  return preparing();
}

void Pages::PrepareSlice() {
  for (uint64_t bytes = 0; preparing() && bytes < kSliceBytes;) {
    const Range slice = FirstSlice(wanted_.front());
    if (!HasRoom(slice.size() - reserved_.Count(slice), 0, /*may_wait=*/true)) {
      if (!reading_pending() && !ReturnSlice(kNew)) wanted_ = {};
      return;
    }
    if (!Fill(slice).ok()) {
      preparing_failed_ = true;
      wanted_ = {};
      return;
    }
    TouchHeaders(slice.end);
    wanted_.Remove(slice);
    bytes += slice.size();
  }
}

// The first touch of a page costs more than reserving it, and a batch writes thousands of headers.
void Pages::TouchHeaders(uint64_t end) {
  while (!wanted_headers_.empty() && wanted_headers_.front().begin < end) {
    const uint64_t page = wanted_headers_.front().begin;
    region_.Touch(page);
    wanted_headers_.Remove({page, page + page_bytes_});
  }
}

void Pages::MarkIdle(Range freed, Range hole) {
  const Range touched = Touching(freed);
  const Range unused = Within(hole);
  const Range pages = {std::max(touched.begin, unused.begin), std::min(touched.end, unused.end)};
  idle_[kNew].Add(pages);
}

void Pages::Discard(Range hole) { Punch(Within(hole)); }

// A tmpfs with huge pages always has more than was reserved, so only a change starts a search.
void Pages::LookForStrays() {
  if (!unsearched_.empty()) return;
  const uint64_t resident = region_.resident_bytes();
  const uint64_t bytes = resident - std::min(resident, reserved_.size());
  if (std::exchange(stray_bytes_, bytes) != bytes && bytes > kSliceBytes) {
    unsearched_ = Touching({0, region_.size()});
  }
}

void Pages::ReturnStraySlice() {
  const Range gap = reserved_.FirstGap(unsearched_);
  const off_t data = gap.empty() ? -1 : lseek(file_, static_cast<off_t>(gap.begin), SEEK_DATA);
  if (data < 0) {
    unsearched_ = {};
    return;
  }
  const Range stray = FirstSlice({static_cast<uint64_t>(data), gap.end});
  Punch(stray);
  unsearched_.begin = std::max(stray.begin, stray.end);
}

void Pages::Work() {
  if (reading_pending()) return;  // Returning pages would outdate the reading.
  const auto now = std::chrono::steady_clock::now();
  if (preparing()) {
    PrepareSlice();
    next_ageing_ = now + kPeriod;
  } else if (!ReturnSlice(kDue) && now >= next_ageing_) {
    MoveAll(kOld, kDue);
    MoveAll(kNew, kOld);
    MoveAll(kPlanned, kOld);
    next_ageing_ = now + kPeriod;
  }
  if (!unsearched_.empty() && !reading_pending()) ReturnStraySlice();
}

std::chrono::milliseconds Pages::TimeUntilWork() const {
  if (reading_pending()) return 2 * kPeriod;
  if (preparing() || !idle_[kDue].empty() || !unsearched_.empty()) return {};
  return IdleBytes() == 0 ? 2 * kPeriod : kPeriod / 6;
}

}  // namespace headfirst::server
