#include "client/transport/unix_socket.h"

#include <sys/socket.h>
#include <sys/un.h>

#include <algorithm>
#include <cerrno>
#include <thread>

namespace headfirst::internal {

PrivateFd ConnectTo(const std::string& path, const Deadline& deadline) {
  sockaddr_un address = {.sun_family = AF_UNIX};
  path.copy(address.sun_path, sizeof address.sun_path - 1);
  PrivateFd socket([] { return ::socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0); });
  while (socket.valid() &&
         connect(socket.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0) {
    const int error = errno;
    if (error == EAGAIN && deadline.Check().ok()) {  // poll() cannot tell when there is room.
      std::this_thread::sleep_for(std::chrono::milliseconds(2));
      continue;
    }
    socket = PrivateFd();
    errno = error;
  }
  return socket;
}

bool SleepOn(const PrivateFd& socket, short events, const Deadline& deadline) {
  using std::chrono::milliseconds;
  // Never for long, since another thread may close the descriptor meanwhile.
  const milliseconds longest(deadline.interrupted ? 50 : 1000);
  const auto sleep =
      std::clamp(std::chrono::ceil<milliseconds>(deadline.at - Clock::now()), {}, longest);
  pollfd watched = {socket.get(), events};
  if (watched.fd < 0) return true;
  const int ready = poll(&watched, 1, static_cast<int>(sleep.count()));
  if (ready < 0 && deadline.signalled != nullptr) *deadline.signalled = true;
  return ready > 0;
}

}  // namespace headfirst::internal
