#include "client/cli/run/relay.h"

#include <sys/ioctl.h>
#include <sys/stat.h>
#include <termios.h>

#include <array>
#include <cstdlib>
#include <cstring>

#include <absl/strings/str_cat.h>
#include <absl/strings/str_split.h>

#include "client/cli/run/processes.h"
#include "core/support/clock.h"
#include "core/support/status_macros.h"
#include "headfirst/limits.h"

namespace headfirst::cli {
namespace {

constexpr size_t kUsualBacklog = kMiB;
constexpr size_t kUrgentBacklog = 64 * kMiB;
constexpr size_t kLongestWholeLine = 16 * kMiB;
// The system has only some thousands of pseudoterminals, and logins need them too.
constexpr int kMostRanksOnTerminals = 1024;
constexpr uint64_t kLauncherAsWriter = 0;

bool IsSameFile(int first, int second) {
  struct stat one = {};
  struct stat other = {};
  return fstat(first, &one) == 0 && fstat(second, &other) == 0 && one.st_dev == other.st_dev &&
         one.st_ino == other.st_ino;
}

// A lone rank cuts nobody's lines. At a terminal it has none in a buffer either, and elsewhere it
// is left to be a filter like any other, unless the launcher may have to start it again or end it.
bool NeedsNoRelay(const RunOptions& options) {
  return options.ranks == 1 && !options.tag_output &&
         (isatty(STDOUT_FILENO) == 1 ||
          (options.restarts == 0 && options.step_timeout_seconds == 0 &&
           options.checkpoint.empty()));
}

struct Ends {
  UniqueFd reader;
  UniqueFd writer;
};

// One that changes no byte. It has the size of `model`, if that is a terminal.
Ends OpenPseudoterminal(int model) {
  Ends ends = {UniqueFd(posix_openpt(O_RDWR | O_NOCTTY | O_CLOEXEC)), UniqueFd()};
  const char* path = unlockpt(ends.reader.get()) == 0 ? ptsname(ends.reader.get()) : nullptr;
  if (path == nullptr) return Ends();
  ends.writer = UniqueFd(open(path, O_WRONLY | O_NOCTTY | O_CLOEXEC));
  termios modes = {};
  tcgetattr(ends.writer.get(), &modes);
  cfmakeraw(&modes);
  if (tcsetattr(ends.writer.get(), TCSANOW, &modes) != 0) return Ends();
  if (winsize size = {}; ioctl(model, TIOCGWINSZ, &size) == 0)
    ioctl(ends.writer.get(), TIOCSWINSZ, &size);
  return ends;
}

}  // namespace

Relay::Relay(const RunOptions& options, bool rank_0_may_prompt)
    : options_(options),
      rank_0_may_prompt_(rank_0_may_prompt),
      merged_(IsSameFile(STDOUT_FILENO, STDERR_FILENO)),
      direct_(NeedsNoRelay(options)) {}

absl::StatusOr<Relay::Streams> Relay::OpenStreams(int rank) {
  Streams streams;
  if (direct_) return streams;
  if (rank == 0) sources_.clear();  // Those of the last attempt.
  HF_ASSIGN_OR_RETURN(streams.output, AddSource(rank, output_, /*as_terminal=*/true));
  if (merged_) {
    streams.error = UniqueFd(fcntl(streams.output.get(), F_DUPFD_CLOEXEC, 0));
  } else {
    HF_ASSIGN_OR_RETURN(streams.error, AddSource(rank, error_, error_.is_terminal()));
  }
  return streams;
}

absl::StatusOr<UniqueFd> Relay::AddSource(int rank, Sink& sink, bool as_terminal) {
  Ends ends = as_terminal && rank < kMostRanksOnTerminals ? OpenPseudoterminal(sink.fd()) : Ends();
  if (!ends.writer.valid()) {
    std::array<int, 2> pipe = {};
    if (pipe2(pipe.data(), O_CLOEXEC) != 0) return CannotMakePipe(errno);
    ends = {UniqueFd(pipe[0]), UniqueFd(pipe[1])};
  }
  fcntl(ends.reader.get(), F_SETFL, O_NONBLOCK);
  // Without tags, a rank's next attempt goes on in the line that its last one left unfinished.
  const uint64_t id = options_.tag_output ? ++last_id_ : rank + 1;
  sources_.push_back({std::move(ends.reader), rank, &sink, id,
                      options_.tag_output ? absl::StrCat("[", rank, "] ") : ""});
  return std::move(ends.writer);
}

bool Relay::is_congested() const {
  return std::max(output_.backlog(), error_.backlog()) >= kUsualBacklog;
}

void Relay::Watch(std::vector<pollfd>& watched, bool urgent) {
  for (const Sink* sink : {&output_, &error_}) {
    if (sink->backlog() != 0) watched.push_back({sink->fd(), POLLOUT});
  }
  for (Source& source : sources_) {
    source.watched_at.reset();
    if (!source.fd.valid() || source.sink->backlog() >= (urgent ? kUrgentBacklog : kUsualBacklog))
      continue;
    source.watched_at = watched.size();
    watched.push_back({source.fd.get(), POLLIN});
  }
}

void Relay::Forward(const std::vector<pollfd>& watched) {
  for (Source& source : sources_) {
    if (source.watched_at && watched[*source.watched_at].revents != 0) Read(source);
    if (IsDue(source)) PassOnUnfinished(source);
  }
  FlushSinks();
}

bool Relay::Read(Source& source) {
  static std::array<char, 64 * kKiB> buffer;
  const ssize_t count = read(source.fd.get(), buffer.data(), buffer.size());
  if (count > 0) {
    Take(source, {buffer.data(), static_cast<size_t>(count)});
  } else if (count == 0 || errno != EAGAIN) {  // A pseudoterminal ends with EIO.
    source.fd = UniqueFd();
    PassOnUnfinished(source);
  }
  return count > 0;
}

void Relay::Take(Source& source, absl::string_view text) {
  constexpr size_t kTailBytes = 2048;
  source.last_read = SteadyNow();
  absl::StrAppend(&source.tail, text.substr(text.size() - std::min(text.size(), kTailBytes)));
  if (source.tail.size() > 2 * kTailBytes) source.tail.erase(0, source.tail.size() - kTailBytes);

  if (const size_t newline = text.rfind('\n'); newline != text.npos) {
    PassOnUnfinished(source);
    source.sink->Append(source.id, text.substr(0, newline + 1), source.tag);
    text.remove_prefix(newline + 1);
  }
  if (source.unfinished.empty()) source.unfinished_since = source.last_read;
  absl::StrAppend(&source.unfinished, text);
}

// Somebody may be waiting to see a prompt, or a progress bar that starts over with a return.
bool Relay::IsDue(const Source& source) const {
  if (source.unfinished.empty()) return false;
  if (options_.ranks == 1 || source.unfinished.size() > kLongestWholeLine ||
      source.sink->IsInLineOf(source.id))
    return true;
  const bool may_be_prompt = source.sink->is_terminal() || (source.rank == 0 && rank_0_may_prompt_);
  return (may_be_prompt || source.unfinished.front() == '\r') &&
         SteadyNow() - source.unfinished_since >= absl::Milliseconds(100);
}

void Relay::PassOnUnfinished(Source& source) {
  source.sink->Append(source.id, source.unfinished, source.tag);
  source.unfinished.clear();
}

void Relay::Drain(int rank) {
  constexpr int kMostReads =
      64;  // More than a pipe holds. The rank's helpers may still be writing.
  for (Source& source : sources_) {
    for (int i = 0; source.rank == rank && source.fd.valid() && i < kMostReads; ++i) {
      if (!Read(source)) break;
    }
  }
  FlushSinks();
}

void Relay::CloseStreams() {
  for (Source& source : sources_) {
    if (source.fd.valid()) Drain(source.rank);
    source.fd = UniqueFd();
    PassOnUnfinished(source);
  }
  FlushSinks();
}

void Relay::FlushSinks() {
  for (Sink* sink : {&output_, &error_}) {
    sink->Flush();
    if (sink->error() == 0 || sink->error() == EPIPE || std::exchange(has_lost_output_, true))
      continue;
    Report(absl::StrCat("cannot write the ranks' output (", std::strerror(sink->error()),
                        "), so some of it is lost: check the file that it goes to"));
  }
}

void Relay::Report(absl::string_view text) {
  ErrorSink().Append(kLauncherAsWriter, LauncherLine(text));
  ErrorSink().Flush();
}

// It is the last of the rank's.
const Relay::Source* Relay::ErrorSource(int rank) const {
  const auto found = std::find_if(sources_.rbegin(), sources_.rend(),
                                  [&](const Source& source) { return source.rank == rank; });
  return found == sources_.rend() ? nullptr : &*found;
}

std::vector<std::string> Relay::LastErrorLines(int rank) const {
  constexpr size_t kLines = 24;  // gfortran prints its backtrace after the error.
  const Source* source = ErrorSource(rank);
  if (source == nullptr) return {};
  std::vector<std::string> lines = absl::StrSplit(source->tail, '\n', absl::SkipWhitespace());
  if (lines.size() > kLines) lines.erase(lines.begin(), lines.end() - kLines);
  return lines;
}

std::set<int> Relay::LaterErrorWriters(int rank) const {
  std::set<int> ranks;
  const Source* own = ErrorSource(rank);
  for (const Source& source : sources_) {
    if (own != nullptr && source.sink == own->sink && source.last_read > own->last_read)
      ranks.insert(source.rank);
  }
  return ranks;
}

}  // namespace headfirst::cli
