#include "server/rpc/acceptor.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>

#include "headfirst/limits.h"
#include "server/system/log.h"
#include "server/system/process_limits.h"

namespace headfirst::server {
namespace {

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

void Acceptor::AcceptLocal(UniqueFd connection, bool spare) {
  if (Admit(connection.get(), spare)) server_.AdoptLocal(std::move(connection));
}

void Acceptor::AcceptTcp(UniqueFd connection, bool spare) {
  if (!Admit(connection.get(), spare)) return;
  const int on = 1;
  setsockopt(connection.get(), IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
  setsockopt(connection.get(), SOL_SOCKET, SO_KEEPALIVE, &on, sizeof on);
  server_.AdoptTcp(std::move(connection));
}

bool Acceptor::Admit(int connection, bool spare) {
  if (!spare && connections_.Add(connection)) return true;
  const std::string why = spare ? kOutOfDescriptors
                                : absl::StrCat("the daemon has reached its limit of ",
                                               kMaxConnections, " connections: close some");
  const std::string goodbye = Goodbye(why);
  send(connection, goodbye.data(), goodbye.size(), MSG_NOSIGNAL);
  if (const auto now = std::chrono::steady_clock::now(); now >= next_warning_) {
    next_warning_ = now + std::chrono::seconds(5);
    Log(Level::kWarning, "turning connections away: ", why);
  }
  return false;
}

}  // namespace headfirst::server
