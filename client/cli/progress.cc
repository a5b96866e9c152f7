#include "client/cli/progress.h"

#include <sys/ioctl.h>
#include <unistd.h>

#include <algorithm>
#include <cstdio>

#include <absl/strings/str_format.h>

namespace headfirst::cli {
namespace {

using Clock = std::chrono::steady_clock;

constexpr std::chrono::milliseconds kQuietFor(500);
constexpr std::chrono::milliseconds kRedrawEvery(100);
constexpr size_t kBarWidth = 30;

size_t TerminalWidth() {
  winsize size = {};
  return ioctl(STDERR_FILENO, TIOCGWINSZ, &size) == 0 && size.ws_col != 0 ? size.ws_col : 80;
}

}  // namespace

Progress::Progress(std::string label, uint64_t total)
    : label_(std::move(label)),
      total_(std::max<uint64_t>(total, 1)),
      next_draw_(isatty(STDERR_FILENO) != 0 ? Clock::now() + kQuietFor : Clock::time_point::max()) {
}

Progress::~Progress() {
  if (drawn_width_ != 0) absl::FPrintF(stderr, "\r%s\r", std::string(drawn_width_, ' '));
}

void Progress::Update(uint64_t done) {
  const Clock::time_point now = Clock::now();
  if (now < next_draw_) return;
  next_draw_ = now + kRedrawEvery;
  const uint64_t percent = std::min(done, total_) * 100 / total_;
  std::string bar(percent * kBarWidth / 100, '#');
  bar.resize(kBarWidth, '.');
  // A line that wrapped could not be drawn over.
  const std::string line =
      absl::StrFormat("%s %3d%% [%s]", label_, percent, bar).substr(0, TerminalWidth() - 1);
  drawn_width_ = line.size();
  absl::FPrintF(stderr, "\r%s", line);
}

}  // namespace headfirst::cli
