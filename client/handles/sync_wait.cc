#include "client/handles/sync_wait.h"

#include <sys/stat.h>

#include <cerrno>
#include <cstring>
#include <thread>

#include <absl/strings/cord.h>
#include <absl/strings/str_cat.h>

#include "client/handles/pipe_deadlock.h"
#include "client/process/cancellation.h"
#include "client/transport/unix_socket.h"
#include "core/support/directory.h"
#include "core/support/status_macros.h"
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

// Whether no daemon serves the session's region. It makes no call, so a stopped one is not missing.
bool IsDaemonMissing(const internal::Session& session) {
  const internal::NoCancellation no_cancellation;
  const std::string& directory = session.options().dir;
  if (struct stat region; stat(EntryPath(directory, kRegionEntry).c_str(), &region) == 0 &&
                          region.st_ino != session.region_inode())
    return true;
  const internal::PrivateFd socket = internal::ConnectTo(
      EntryPath(directory, kSocketEntry), internal::Deadline::After(absl::ZeroDuration()));
  return !socket.valid() && (errno == ECONNREFUSED || errno == ENOENT);
}

const char* VerbFor(sync::Notice::Cause cause) {
  if (cause == sync::Notice::kThreadEnded) return " had a thread that ended ";
  return cause == sync::Notice::kLeft ? " left " : " died ";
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
      daemon_(member.session(), /*looks=*/16) {
  ++member_.seat().waiting;
}

bool SlowWait::Sleep(uint64_t word) {
  const sync::State& state = member_.state();
  // A party or a holder that waits to send to this owner cannot go on. It may have more to send.
  const auto is_awaited = [&](uint64_t owner_id) {
    if (member_.kind() == Membership::Kind::kLock)
      return owner_id == word >> sync::kLockHolderShift;
    const sync::Seat* seat = state.SeatOf(owner_id);
    return seat != nullptr && state.IsParty(*seat);
  };
  if (SpillFrom(member_.session(), is_awaited))
    spilling_until_ = Clock::now() + std::chrono::milliseconds(5);
  const Clock::time_point now = Clock::now();
  if (now < spilling_until_) {
    std::this_thread::yield();
    return false;
  }
  const auto left =
      std::clamp<std::chrono::nanoseconds>(deadline_.at - now, {}, std::chrono::milliseconds(50));
  return state.Sleep(word, {.tv_nsec = left.count()});
}

absl::Status SlowWait::Check() {
  HF_RETURN_IF_ERROR(deadline_.Check());
  if (deadline_.at == Clock::time_point::max()) mark_.Update();
  return daemon_.Check(Quoted(member_.name()));
}

absl::Status DaemonWatch::Check(absl::string_view what) {
  const ClientOptions& options = session_.options();
  const Clock::time_point now = Clock::now();
  if (absl::FromChrono(now - last_look_) <
      std::max(options.timeout / looks_, absl::Milliseconds(40)))
    return absl::OkStatus();
  last_look_ = now;
  if (!IsDaemonMissing(session_)) {
    missing_since_.reset();
    return absl::OkStatus();
  }
  if (!missing_since_) missing_since_ = now;
  if (absl::FromChrono(now - *missing_since_) < options.timeout) return absl::OkStatus();
  return absl::UnavailableError(
      absl::StrCat("the daemon in ", Printable(options.dir), " has been gone for ",
                   absl::FormatDuration(options.timeout), ", so a wait at ", what,
                   " would not hear of a death: start headfirstd there again"));
}

absl::Status PeerDiedError(const sync::Notice& shared, const std::string& consequence) {
  RecordPeerFailure();
  const sync::Notice notice = shared;
  const Owner owner = OwnerOf(notice);
  absl::Status status =
      absl::AbortedError(absl::StrCat(NameOfPeer(owner.id, owner.pid), " ", Quoted(owner.label),
                                      VerbFor(notice.cause), consequence));
  status.SetPayload(kNoticePayload, absl::Cord(absl::string_view(
                                        reinterpret_cast<const char*>(&notice), sizeof notice)));
  return status;
}

std::string NameOfPeer(uint64_t owner_id, uint32_t pid) {
  return absl::StrCat("pid ", pid, " (owner ", owner_id, ")");
}

}  // namespace internal
}  // namespace headfirst
