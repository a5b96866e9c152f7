// How a session begins and ends.
#include <unistd.h>

#include <cerrno>

#include <absl/strings/str_cat.h>

#include "client/process/cancellation.h"
#include "client/process/launcher.h"
#include "client/session/session.h"
#include "core/support/directory.h"
#include "core/support/status_macros.h"
#include "core/support/text.h"
#include "headfirst/limits.h"
#include "headfirst/wire/allocator.pb.h"

namespace headfirst::internal {
namespace {

// Protobuf would refuse to send anything else.
std::string AsUtf8(const std::string& text) { return IsUtf8(text) ? text : Printable(text); }

}  // namespace

absl::StatusOr<std::shared_ptr<Session>> Session::Attach(ClientOptions options,
                                                         std::shared_ptr<const Mapping> mapping) {
  const NoCancellation no_cancellation;
  HF_ASSIGN_OR_RETURN(options.dir, ResolveDirectory(options.dir));
  if (options.label.empty()) {
    options.label = LabelWithRank(
        AsUtf8(std::string(program_invocation_short_name).substr(0, kMaxLabelBytes / 4)));
  }
  const std::shared_ptr<Session> session(new Session(options), Delete);

  std::unique_ptr<Connection> connection;
  wire::AttachResponse response;
  Deadline deadline = Deadline::After(options.wait_for_daemon);
  deadline.interrupted = &options.interrupted;
  const Deadline if_running = session->DeadlineAfter(options.timeout);
  if (IsSupervised(options.dir)) deadline.at = std::max(deadline.at, if_running.at);
  HF_RETURN_IF_ERROR(Retry(deadline, [&]() -> absl::Status {
    const auto open = mapping ? Connection::Reopen : Connection::Open;
    HF_ASSIGN_OR_RETURN(connection, open(options.dir, if_running));
    deadline.at = std::max(deadline.at, if_running.at);
    return session->Introduce(*connection, response);
  }));
  session->Accept(response);
  session->state_ = State::kAttached;
  // If the daemon goes just now, the first call connects again.
  auto transport = session->Connect(std::move(connection), session->DeadlineAfter(options.timeout));
  if (transport.ok()) session->transports_.SetMain(*std::move(transport));

  if (mapping == nullptr) {
    HF_ASSIGN_OR_RETURN(mapping, Mapping::Open(options.dir));
  }
  if (mapping->inode() != response.region_inode() ||
      mapping->bytes().size() != response.region_bytes()) {
    return absl::FailedPreconditionError(absl::StrCat(
        "the region that this process has from ", Printable(options.dir),
        " is not the daemon's, which has started over or lost its files: connect again"));
  }
  session->mapping_ = std::move(mapping);
  session->WatchForks();
  return session;
}

// If the answer is lost, the next attempt drops this lock, which ends any owner that it made.
absl::Status Session::Introduce(Connection& connection, wire::AttachResponse& response) {
  HF_ASSIGN_OR_RETURN(lock_, OwnerLock::Take(options_.dir));
  wire::AttachRequest request;
  const PrivateFd pid_shown = lock_.ShowPid();
  request.set_lock_file(lock_.name());
  request.set_pid(getpid());
  request.set_label(AsUtf8(options_.label));
  Deadline deadline = Deadline::After(options_.timeout);
  deadline.interrupted = &options_.interrupted;
  return connection.Call("Attach", {}, request, response, deadline);
}

absl::Status Session::SetLabel(const std::string& label) {
  const PrivateFd pid_shown = lock_.ShowPid();
  wire::AttachRequest request;
  wire::AttachResponse response;
  request.set_lock_file(lock_.name());
  request.set_pid(getpid());
  request.set_label(AsUtf8(label));
  HF_RETURN_IF_ERROR(Call("Attach", request, response).status());
  owner_.label = request.label();
  return absl::OkStatus();
}

void Session::Accept(const wire::AttachResponse& response) {
  const wire::Owner& owner = response.owner();
  owner_ = {owner.id(), owner.pid(), owner.label(), owner.attached()};
  secret_ = response.secret();
  // An older daemon gives no identity.
  region_id_ = response.region_id() != 0 ? response.region_id() : response.region_inode();
}

// What a child inherits may be locked or half-changed, so there it is left as it is.
void Session::Delete(Session* session) {
  session->successor_.Reset();
  if (!session->inherited()) delete session;
}

// If the daemon is not there to hear it, it finds the lock gone instead.
Session::~Session() {
  const NoCancellation no_cancellation;
  flusher_.Stop();
  if (state_ == State::kDetached || state_ == State::kAwaitingFork) return;
  const Deadline brief = Deadline::After(std::min(options_.timeout, absl::Seconds(1)));
  wire::DetachResponse response;
  for (int attempts = 0; attempts < 2; ++attempts) {  // The first may find a stale connection.
    if (!absl::IsUnavailable(CallOnce("Detach", wire::DetachRequest(), response, brief))) break;
  }
}

}  // namespace headfirst::internal
