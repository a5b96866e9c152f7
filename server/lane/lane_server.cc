#include "server/lane/lane_server.h"

#include <fcntl.h>
#include <sched.h>
#include <sys/socket.h>

#include <cstring>

#include "server/rules/describe.h"
#include "server/system/log.h"

namespace headfirst::server {
namespace {

constexpr size_t kMaxOpening = 1024;
// While the loop is awake it polls a quiet lane for this long, since a client that is waiting for a
// core would otherwise have to wake it for each call.
constexpr std::chrono::milliseconds kLongestQuiet(2);

void SendByte(int socket, int file = -1) {
  char byte = 0;
  iovec data = {&byte, 1};
  alignas(cmsghdr) std::array<char, CMSG_SPACE(sizeof file)> control = {};
  msghdr message = {.msg_iov = &data, .msg_iovlen = 1};
  if (file >= 0) {
    message.msg_control = control.data();
    message.msg_controllen = control.size();
    cmsghdr* header = CMSG_FIRSTHDR(&message);
    header->cmsg_level = SOL_SOCKET;
    header->cmsg_type = SCM_RIGHTS;
    header->cmsg_len = CMSG_LEN(sizeof file);
    std::memcpy(CMSG_DATA(header), &file, sizeof file);
  }
  // If the socket is full, the client has wake-ups to read already, so one more may be lost. If a
  // file is lost, hang up, or the client would wait for it for ever.
  if (sendmsg(socket, &message, MSG_NOSIGNAL) < 0 && file >= 0) shutdown(socket, SHUT_RDWR);
}

}  // namespace

LaneServer::LaneServer(Loop& loop, AllocatorService& service, Allocator& allocator)
    : loop_(loop), allocator_(allocator), methods_(service.Methods()) {
  service.SetLaneOpener([this](uint64_t owner_id) {
    loop_lock.AssertHeld();
    return Invite(owner_id);
  });
  loop_.SetPoller(this);
}

LaneServer::~LaneServer() {
  while (!opening_.empty()) Close(opening_.begin());
  while (!open_.empty()) Close(open_.begin());
}

absl::StatusOr<std::string> LaneServer::Invite(uint64_t owner_id) {
  const auto found = lanes_by_owner_.find(owner_id);
  absl::Status room = CheckCount("lanes", open_.size(), kMaxLanes);
  if (found != lanes_by_owner_.end()) {
    room.Update(CheckCount("lanes of one owner", found->second, kMaxLanesPerOwner));
  }
  if (!room.ok()) return room;
  if (tokens_.size() == kMaxOpening) tokens_.pop_front();
  return tokens_.emplace_back(RandomSecret(), owner_id).first;
}

void LaneServer::Accept(UniqueFd connection, bool spare) {
  if (spare) return;
  if (opening_.size() == kMaxOpening) Close(opening_.begin());
  const auto added = opening_.emplace(opening_.end());
  added->socket = std::move(connection);
  loop_.Watch(added->socket.get(), [this, added] {
    loop_lock.AssertHeld();
    OnReadable(added);
  });
}

void LaneServer::OnReadable(Connections::iterator connection) {
  // The answer first: the client is waiting, and the wake-up can be read afterwards.
  Lane::Outcome outcome = connection->lane ? connection->lane->Serve() : Lane::Outcome::kIdle;
  std::array<char, 256> bytes;
  const ssize_t size = recv(connection->socket.get(), bytes.data(), bytes.size(), 0);
  if (size == 0 || (size < 0 && errno != EAGAIN)) {
    // Serve what the client posted before it hung up. The bound keeps a client that goes on writing
    // from holding the loop.
    for (int i = 0; i < 64 && outcome == Lane::Outcome::kServed; ++i)
      outcome = connection->lane->Serve();
    return Close(connection);
  }
  if (outcome == Lane::Outcome::kMalformed) return Close(connection);
  if (!connection->lane) {
    if (size < 0) return;
    if (!Open(*connection, {bytes.data(), static_cast<size_t>(size)})) return Close(connection);
    open_.splice(open_.end(), opening_, connection);
    allocator_.CountLanes(open_.size());
  }
  connection->memory().daemon_asleep = 0;
  connection->last_served = Loop::Clock::now();
  if (!std::exchange(connection->polled, true)) polled_.push_back(connection);
  loop_.StayAwake();
}

bool LaneServer::Open(Connection& connection, const std::string& token) {
  const auto invited =
      std::ranges::find_if(tokens_, [&](const auto& t) { return SameSecret(t.first, token); });
  if (invited == tokens_.end()) return false;
  const uint64_t owner_id = invited->second;
  tokens_.erase(invited);
  const auto found = lanes_by_owner_.find(owner_id);
  if (open_.size() >= kMaxLanes ||
      (found != lanes_by_owner_.end() && found->second >= kMaxLanesPerOwner)) {
    return false;
  }
  const UniqueFd file(memfd_create("headfirst-lane", MFD_CLOEXEC | MFD_ALLOW_SEALING));
  if (ftruncate(file.get(), sizeof(lane::Memory)) != 0 ||
      fcntl(file.get(), F_ADD_SEALS, F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_SEAL) != 0 ||
      (connection.mapping = MapShared(file.get(), sizeof(lane::Memory))) == nullptr) {
    return false;
  }
  connection.owner_id = owner_id;
  ++lanes_by_owner_[owner_id];
  const int socket = connection.socket.get();
  connection.lane.emplace(connection.memory(), owner_id, methods_, [socket] { SendByte(socket); });
  SendByte(socket, file.get());
  return true;
}

void LaneServer::Close(Connections::iterator connection) {
  loop_.Unwatch(connection->socket.get());
  if (!connection->lane) {
    opening_.erase(connection);
    return;
  }
  if (connection->polled) std::erase(polled_, connection);
  if (--lanes_by_owner_[connection->owner_id] == 0) lanes_by_owner_.erase(connection->owner_id);
  open_.erase(connection);
  allocator_.CountLanes(open_.size());
}

// One request of each lane in turn, so that a flood gets no more than its share.
LaneServer::Found LaneServer::Poll(Loop::Clock::time_point now) {
  Found found;
  for (size_t i = polled_.size(); i-- > 0;) {
    Connection& connection = *polled_[i];
    found.active_clients += int{!connection.lane->HasWaitingCall()};
    const Lane::Outcome outcome = connection.lane->Serve();
    if (outcome == Lane::Outcome::kServed) {
      const bool here =
          connection.memory().client_core.load(std::memory_order_relaxed) == sched_getcpu();
      Requests& requests = here ? found.here : found.elsewhere;
      requests.any = true;
      requests.succeeded |= connection.lane->Succeeded();
      requests.waiting |= connection.lane->HasWaitingCall();
      connection.last_served = now;
    } else if (outcome == Lane::Outcome::kMalformed) {
      Log(Level::kDebug, "closing a lane of owner ", connection.owner_id, ", which holds nonsense");
      Close(polled_[i]);
    } else if (now > connection.last_served + kLongestQuiet && StopPolling(connection)) {
      polled_[i] = polled_.back();
      polled_.pop_back();
    }
  }
  return found;
}

bool LaneServer::StopPolling() {
  std::erase_if(polled_, [](Connections::iterator connection) { return StopPolling(*connection); });
  return polled_.empty();
}

bool LaneServer::StopPolling(Connection& connection) {
  connection.memory().daemon_asleep = 1;
  connection.polled = connection.lane->HasRequest();
  return !connection.polled;
}

}  // namespace headfirst::server
