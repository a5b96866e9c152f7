#include "client/transport/lane_transport.h"

#include <sched.h>
#include <sys/mman.h>
#include <sys/socket.h>

#include <cstring>
#include <tuple>

#include "client/transport/polling.h"
#include "client/transport/unix_socket.h"
#include "core/support/directory.h"
#include "core/support/status_macros.h"
#include "headfirst/wire/allocator.pb.h"

namespace headfirst::internal {
namespace {

// Unlike Batch, it heeds `quiet`.
constexpr absl::string_view kPipelineMethod = "Pipeline";

bool MayHaveLargeReply(absl::string_view method) {
  return method == "GetLayout" || method == "Verify" || method.substr(0, 4) == "List";
}

PrivateFd ReceiveFile(const PrivateFd& socket) {
  return PrivateFd([&] {
    int file = -1;
    char byte = 0;
    iovec data = {&byte, 1};
    alignas(cmsghdr) std::array<char, CMSG_SPACE(sizeof file)> control = {};
    msghdr message = {.msg_iov = &data,
                      .msg_iovlen = 1,
                      .msg_control = control.data(),
                      .msg_controllen = control.size()};
    if (recvmsg(socket.get(), &message, MSG_CMSG_CLOEXEC) == 1 &&
        CMSG_FIRSTHDR(&message) != nullptr) {
      std::memcpy(&file, CMSG_DATA(CMSG_FIRSTHDR(&message)), sizeof file);
    }
    return file;
  });
}

}  // namespace

absl::StatusOr<std::unique_ptr<Transport>> LaneTransport::Open(Transport& socket,
                                                               const std::string& directory,
                                                               const std::string& secret,
                                                               const Deadline& deadline) {
  wire::OpenLaneResponse offer;
  const absl::Status asked = socket.Call("OpenLane", 0, wire::OpenLaneRequest(), offer, deadline);
  if (IsUnanswered(asked)) return asked;
  if (!asked.ok() || offer.format_version() != lane::kFormatVersion) return nullptr;

  PrivateFd wakeups = ConnectTo(EntryPath(directory, kLanesEntry), deadline);
  const std::string& token = offer.token();
  if (send(wakeups.get(), token.data(), token.size(), MSG_NOSIGNAL) != std::ssize(token))
    return nullptr;
  while (!SleepOn(wakeups, POLLIN, deadline)) HF_RETURN_IF_ERROR(deadline.Check());
  PrivateMapping mapping(ReceiveFile(wakeups).get(), sizeof(lane::Memory), PROT_READ | PROT_WRITE);
  if (mapping.get() == nullptr) return nullptr;
  return std::unique_ptr<Transport>(
      new LaneTransport(directory, secret, std::move(wakeups), std::move(mapping)));
}

// Whichever way a call goes, what was posted the other way is done first.
absl::Status LaneTransport::Call(absl::string_view method, uint64_t ticket, const Message& request,
                                 Message& response, const Deadline& deadline) {
  const absl::string_view name = method == kBatchMethod ? kPipelineMethod : method;
  const size_t bytes = name.size() + request.ByteSizeLong();
  const bool large = bytes > lane::kMaxRequestBytes || MayHaveLargeReply(method);
  if (offset_ != 0 && (large || !HasRoom(bytes))) {
    wire::BatchResponse nothing;
    const absl::Status emptied =
        Exchange(kPipelineMethod, 0, wire::BatchRequest(), nothing, deadline);
    if (IsUnanswered(emptied)) return emptied;
  }
  if (large) {
    HF_RETURN_IF_ERROR(OpenSocket(deadline));
    return socket_->Call(method, ticket, request, response, deadline);
  }
  if (posted_on_socket_) {
    wire::BatchResponse nothing;
    HF_RETURN_IF_ERROR(socket_->Call(kBatchMethod, 0, wire::BatchRequest(), nothing, deadline));
    posted_on_socket_ = false;
  }
  return Exchange(name, ticket, request, response, deadline);
}

void LaneTransport::Post(const Message& batch) {
  const size_t bytes = kPipelineMethod.size() + batch.ByteSizeLong();
  if (bytes <= lane::kMaxRequestBytes && HasRoom(bytes)) {
    Write(kPipelineMethod, 0, &batch);
  } else if (OpenSocket(Deadline::After(absl::ZeroDuration())).ok()) {
    socket_->Post(batch);
    posted_on_socket_ = true;
  }
}

absl::Status LaneTransport::OpenSocket(const Deadline& deadline) {
  if (socket_ != nullptr) return absl::OkStatus();
  auto connection = Connection::Reopen(directory_, deadline);
  broken_ |= !connection.ok();
  HF_RETURN_IF_ERROR(connection.status());
  socket_ = std::make_unique<SocketTransport>(*std::move(connection), secret_);
  return absl::OkStatus();
}

bool LaneTransport::HasRoom(size_t bytes) const {
  return offset_ + bytes + 4 * sizeof(lane::RequestHeader) + kPipelineMethod.size() <=
         memory().requests.size();
}

bool LaneTransport::Write(absl::string_view method, uint64_t ticket, const Message* message) {
  const lane::RequestHeader header = {
      ticket, static_cast<uint32_t>(method.size()),
      message ? static_cast<uint32_t>(message->GetCachedSize()) : 0};
  auto* out = reinterpret_cast<uint8_t*>(&memory().requests[offset_]);
  if (message != nullptr)
    std::ignore = message->SerializeWithCachedSizesToArray(out + sizeof header + method.size());
  std::memcpy(out, &header, sizeof header);
  std::ranges::copy(method, out + sizeof header);
  offset_ += sizeof header + header.method_bytes + header.message_bytes;
  memory().client_core.store(sched_getcpu(), std::memory_order_relaxed);
  memory().written = lane::MakePosition(round_, offset_);
  if (!lane::TakeFlag(memory().daemon_asleep)) return false;
  send(wakeups_.get(), "", 1, MSG_NOSIGNAL);  // If that fails, Await finds out why.
  return true;
}

absl::Status LaneTransport::Exchange(absl::string_view method, uint64_t ticket,
                                     const Message& request, Message& response,
                                     const Deadline& deadline) {
  if (broken_) return absl::UnavailableError("the connection to the daemon was lost");
  // A daemon that has just been woken may need this very core.
  const bool shares_core = memory().daemon_core.load(std::memory_order_relaxed) == sched_getcpu();
  const bool woken = Write(method, ticket, &request);
  if (absl::Status answered = Await(deadline.spin && !woken && !shares_core, deadline);
      !answered.ok()) {
    memory().daemon_asleep =
        1;  // If a stray write has cleared it, the daemon must be woken anyway.
    if (!broken_) Write("", 0, nullptr);
    broken_ |= !HasRoom(0);
    return answered;
  }
  ++round_;
  offset_ = 0;
  lane::ReplyHeader header;
  std::memcpy(&header, memory().reply.data(), sizeof header);
  const absl::string_view bytes(
      reinterpret_cast<const char*>(&memory().reply[sizeof header]),
      std::min<size_t>(header.bytes, memory().reply.size() - sizeof header));
  if (header.code != 0) return {static_cast<absl::StatusCode>(header.code), bytes};
  if (response.ParseFromArray(bytes.data(), static_cast<int>(bytes.size())))
    return absl::OkStatus();
  broken_ = true;
  return absl::UnavailableError("the daemon's reply was overwritten");
}

absl::Status LaneTransport::Await(bool spin, const Deadline& deadline) {
  const lane::Position request = lane::MakePosition(round_, offset_);
  const auto answered = [&] { return memory().answered == request; };
  // A batch takes the daemon longer, and sleeping through it would cost as much again.
  Deadline polling = deadline;
  polling.poll *= 1 + offset_ / kKiB;
  if (deadline.poll.count() != 0 &&
      ((spin && SpinUntil(answered)) || YieldUntil(WaitingFor::kDaemon, polling, answered))) {
    return absl::OkStatus();
  }
  while (!answered()) {
    memory().client_asleep = 1;
    if (answered()) break;
    if (!SleepOn(wakeups_, POLLIN, deadline)) {
      HF_RETURN_IF_ERROR(deadline.Check());
      continue;
    }
    std::array<char, 64> bytes;
    const ssize_t size = recv(wakeups_.get(), bytes.data(), bytes.size(), 0);
    broken_ = size == 0 || (size < 0 && errno != EAGAIN && errno != EINTR);
    if (broken_ && !answered())
      return absl::UnavailableError("the connection to the daemon was lost");
  }
  return absl::OkStatus();
}

}  // namespace headfirst::internal
