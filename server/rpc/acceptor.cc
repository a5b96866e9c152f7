#include "server/rpc/acceptor.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <sys/stat.h>

#include <array>

#include "headfirst/limits.h"
#include "server/system/log.h"

namespace headfirst::server {
namespace {

constexpr int kAcceptFlags = SOCK_NONBLOCK | SOCK_CLOEXEC;

UniqueFd NewEvent() { return UniqueFd(eventfd(0, EFD_CLOEXEC)); }

ino_t InodeOf(int fd) {
  struct stat info = {};
  return fstat(fd, &info) == 0 ? info.st_ino : 0;
}

// The shortest HTTP/2 conversation (RFC 9113): empty SETTINGS, then GOAWAY with a reason.
// REQUIRES: the reason is under 248 bytes.
std::string Goodbye(const std::string& reason) {
  constexpr char kSettings = 0x4;
  constexpr char kGoAway = 0x7;
  constexpr char kEnhanceYourCalm = 0xb;
  const auto frame = [](char type, const std::string& payload) {
    return std::string{0, 0, static_cast<char>(payload.size()), type, 0, 0, 0, 0, 0} + payload;
  };
  return frame(kSettings, "") +
         frame(kGoAway, std::string{0, 0, 0, 0, 0, 0, 0, kEnhanceYourCalm} + reason);
}

}  // namespace

Acceptor::Acceptor(UniqueFd local, UniqueFd tcp, GrpcServer& server)
    : local_(std::move(local)),
      tcp_(std::move(tcp)),
      server_(server),
      stop_(NewEvent()),
      spare_(NewEvent()),
      thread_([this] { Run(); }) {}

Acceptor::~Acceptor() {
  eventfd_write(stop_.get(), 1);
  thread_.join();
}

void Acceptor::Run() {
  std::array<pollfd, 3> watched = {
      {{stop_.get(), POLLIN}, {local_.get(), POLLIN}, {tcp_.get(), POLLIN}}};
  const auto& [stop, local, tcp] = watched;
  while (poll(watched.data(), watched.size(), -1) < 0 || stop.revents == 0) {
    if (local.revents != 0) {
      if (UniqueFd connection = Accept(local.fd); connection.valid()) {
        server_.AdoptLocal(std::move(connection));
      }
    }
    if (tcp.revents != 0) {
      if (UniqueFd connection = Accept(tcp.fd); connection.valid()) {
        const int on = 1;
        setsockopt(connection.get(), IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
        setsockopt(connection.get(), SOL_SOCKET, SO_KEEPALIVE, &on, sizeof on);
        server_.AdoptTcp(std::move(connection));
      }
    }
  }
}

UniqueFd Acceptor::Accept(int listener) {
  if (!spare_.valid()) spare_ = NewEvent();
  UniqueFd connection(accept4(listener, nullptr, nullptr, kAcceptFlags));
  if (connection.valid()) {
    if (HasRoomFor(connection.get())) return connection;
    TurnAway(std::move(connection), absl::StrCat("the daemon has reached its limit of ",
                                                 kMaxConnections, " connections: close some"));
  } else if ((errno == EMFILE || errno == ENFILE) && spare_.valid()) {
    spare_ = UniqueFd();
    TurnAway(UniqueFd(accept4(listener, nullptr, nullptr, kAcceptFlags)),
             "the daemon is out of file descriptors: close some clients, or raise its ulimit -n");
    spare_ = NewEvent();
  } else if (errno != EAGAIN && errno != ECONNABORTED) {
    // The listener stays readable, so without a pause this would spin until the shortage passes.
    std::this_thread::sleep_for(std::chrono::milliseconds(20));
  }
  return UniqueFd();
}

bool Acceptor::HasRoomFor(int connection) {
  connections_.erase(connection);
  if (connections_.size() >= kMaxConnections) {
    absl::erase_if(connections_,
                   [](const auto& open) { return InodeOf(open.first) != open.second; });
  }
  if (connections_.size() >= kMaxConnections) return false;
  connections_[connection] = InodeOf(connection);
  return true;
}

void Acceptor::TurnAway(UniqueFd connection, const std::string& why) {
  const std::string goodbye = Goodbye(why);
  send(connection.get(), goodbye.data(), goodbye.size(), MSG_NOSIGNAL);
  if (const auto now = std::chrono::steady_clock::now(); now >= next_warning_) {
    next_warning_ = now + std::chrono::seconds(5);
    Log(Level::kWarning, "turning connections away: ", why);
  }
}

}  // namespace headfirst::server
