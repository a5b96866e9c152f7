#include "client/handles/sync_wait.h"

#include <cstring>
#include <thread>

#include <absl/strings/cord.h>
#include <absl/strings/str_cat.h>

#include "core/support/text.h"
#include "headfirst/sync.h"

namespace headfirst {
namespace {

constexpr absl::string_view kNoticePayload = "headfirst/peer-died";

Owner OwnerOf(const sync::Notice& notice) {
  const absl::string_view label(notice.label.data(),
                                strnlen(notice.label.data(), notice.label.size()));
  return {notice.owner_id, notice.pid, Printable(label), /*attached=*/true};
}

}  // namespace

std::optional<Owner> PeerDied(const absl::Status& status) {
  const auto payload = status.GetPayload(kNoticePayload);
  sync::Notice notice;
  if (!payload || payload->size() != sizeof notice) return std::nullopt;
  std::memcpy(&notice, std::string(*payload).data(), sizeof notice);
  return OwnerOf(notice);
}

namespace internal {

SlowWait::SlowWait(const Membership& member, absl::Duration timeout)
    : member_(member),
      deadline_(member.session().DeadlineAfter(timeout)),
      yield_until_(std::min(deadline_.at, Clock::now() + deadline_.poll)) {
  ++member_.seat().waiting;
}

bool SlowWait::Yield() const {
  if (Clock::now() >= yield_until_) return false;
  std::this_thread::yield();
  return true;
}

void SlowWait::Sleep(uint64_t word) const {
  const auto left = std::clamp<std::chrono::nanoseconds>(deadline_.at - Clock::now(), {},
                                                         std::chrono::milliseconds(50));
  member_.state().Sleep(word, {.tv_nsec = left.count()});
}

absl::Status PeerDiedError(const sync::Notice& shared, const std::string& consequence) {
  const sync::Notice notice = shared;
  const Owner owner = OwnerOf(notice);
  absl::Status status =
      absl::AbortedError(absl::StrCat(NameOfPeer(owner.id, owner.pid), " ", Quoted(owner.label),
                                      notice.died ? " died " : " left ", consequence));
  status.SetPayload(kNoticePayload, absl::Cord(absl::string_view(
                                        reinterpret_cast<const char*>(&notice), sizeof notice)));
  return status;
}

std::string NameOfPeer(uint64_t owner_id, uint32_t pid) {
  return absl::StrCat("pid ", pid, " (owner ", owner_id, ")");
}

}  // namespace internal
}  // namespace headfirst
