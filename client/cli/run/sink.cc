#include "client/cli/run/sink.h"

#include <poll.h>
#include <sys/ioctl.h>
#include <sys/stat.h>

#include <climits>

#include <absl/strings/str_cat.h>

namespace headfirst::cli {

Sink::Sink(int fd) : fd_(fd), is_terminal_(isatty(fd) == 1) {
  struct stat info = {};
  fstat(fd, &info);
  is_file_ = !is_terminal_ && !S_ISFIFO(info.st_mode) && !S_ISSOCK(info.st_mode);
  // Opening a pseudoterminal's master again would make a new one.
  if (unsigned number = 0; is_file_ || ioctl(fd, TIOCGPTN, &number) == 0) return;
  reopened_ = UniqueFd(open(absl::StrCat("/proc/self/fd/", fd).c_str(),
                            O_WRONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC));
}

void Sink::Append(uint64_t writer, absl::string_view text, absl::string_view tag) {
  if (text.empty()) return;
  if (std::exchange(writer_, writer) != writer && std::exchange(in_line_, false)) queued_ += '\n';
  while (!text.empty()) {
    const size_t newline = tag.empty() ? text.npos : text.find('\n');
    const size_t length = newline == text.npos ? text.size() : newline + 1;
    absl::StrAppend(&queued_, in_line_ ? "" : tag, text.substr(0, length));
    in_line_ = queued_.back() != '\n';
    text.remove_prefix(length);
  }
}

// A pipe keeps a write of up to PIPE_BUF bytes in one piece, whoever else writes to it.
absl::string_view Sink::NextWrite() const {
  const absl::string_view rest = absl::string_view(queued_).substr(written_);
  if (is_file_ || rest.size() <= PIPE_BUF) return rest;
  const size_t newline = rest.substr(0, PIPE_BUF).rfind('\n');
  return rest.substr(0, newline == rest.npos ? PIPE_BUF : newline + 1);
}

void Sink::Flush() {
  while (backlog() != 0) {
    pollfd room = {fd_, POLLOUT};
    if (!is_file_ && !reopened_.valid() && poll(&room, 1, 0) <= 0) break;
    const absl::string_view next = NextWrite();
    const ssize_t count = write(fd(), next.data(), next.size());
    if (count < 0 && (errno == EAGAIN || errno == EINTR)) break;
    if (count < 0) error_ = errno;
    written_ += count < 0 ? backlog() : count;
  }
  if (written_ >= backlog()) queued_.erase(0, std::exchange(written_, 0));
}

bool Sink::HasReader() const {
  pollfd output = {fd_, 0};
  return error_ != EPIPE && (poll(&output, 1, 0) <= 0 || (output.revents & POLLERR) == 0);
}

}  // namespace headfirst::cli
