#include "server/loop/listener.h"

#include <fcntl.h>
#include <sys/socket.h>
#include <sys/un.h>

#include <thread>

#include "core/support/status_macros.h"
#include "core/support/text.h"
#include "server/system/log.h"

namespace headfirst::server {
namespace {

constexpr int kFlags = SOCK_NONBLOCK | SOCK_CLOEXEC;

UniqueFd NewSpare() { return UniqueFd(open("/", O_PATH | O_CLOEXEC)); }

}  // namespace

Listener::Listener(Loop& loop, UniqueFd socket, Handler handler)
    : loop_(loop), handler_(std::move(handler)), spare_(NewSpare()) {
  if (socket.valid()) Use(std::move(socket));
}

absl::StatusOr<std::unique_ptr<Listener>> Listener::InDirectory(Loop& loop,
                                                                const Directory& directory,
                                                                std::string entry,
                                                                Handler handler) {
  auto listener = std::make_unique<Listener>(loop, UniqueFd(), std::move(handler));
  listener->directory_ = &directory;
  listener->entry_ = std::move(entry);
  HF_RETURN_IF_ERROR(listener->Bind());
  return listener;
}

absl::Status Listener::Restore() {
  if (directory_->StillHas(entry_, entry_file_.get())) return absl::OkStatus();
  HF_RETURN_IF_ERROR(Bind());
  directory_->LogRestored(entry_);
  return absl::OkStatus();
}

absl::Status Listener::Bind() {
  sockaddr_un address = {.sun_family = AF_UNIX};
  const std::string path = directory_->PathOf(entry_);
  path.copy(address.sun_path, sizeof address.sun_path - 1);
  directory_->Remove(entry_);
  UniqueFd bound(socket(AF_UNIX, SOCK_STREAM | kFlags, 0));
  if (!bound.valid() ||
      bind(bound.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0) {
    return absl::ErrnoToStatus(errno, "cannot listen on " + Printable(path));
  }
  HF_RETURN_IF_ERROR(directory_->Grant(entry_, Audience::kClients));
  if (listen(bound.get(), SOMAXCONN) != 0) {
    return absl::ErrnoToStatus(errno, "cannot listen on " + Printable(path));
  }
  entry_file_ = UniqueFd(openat(directory_->fd(), entry_.c_str(), O_PATH | O_CLOEXEC));
  Use(std::move(bound));
  return absl::OkStatus();
}

void Listener::Use(UniqueFd socket) {
  loop_.Unwatch(socket_.get());
  socket_ = std::move(socket);
  loop_.Watch(socket_.get(), [this] {
    loop_lock.AssertHeld();
    Accept();
  });
}

void Listener::Accept() {
  if (!spare_.valid()) spare_ = NewSpare();
  if (UniqueFd connection(accept4(socket_.get(), nullptr, nullptr, kFlags)); connection.valid()) {
    handler_(std::move(connection), /*spare=*/false);
  } else if ((errno == EMFILE || errno == ENFILE) && spare_.valid()) {
    spare_ = UniqueFd();
    handler_(UniqueFd(accept4(socket_.get(), nullptr, nullptr, kFlags)), /*spare=*/true);
    spare_ = NewSpare();
  } else if (errno != EAGAIN && errno != ECONNABORTED) {
    // The socket stays readable, so without a pause the loop would spin until the shortage passes.
    std::this_thread::sleep_for(std::chrono::milliseconds(1));
  }
}

}  // namespace headfirst::server
