// The daemon's log, on standard error. spdlog is behind it, in one file.
#pragma once

#include <chrono>
#include <string>

#include <absl/strings/str_cat.h>

namespace headfirst::server {

enum class Level { kDebug, kInfo, kWarning, kError };

// `level` is one of spdlog's names: trace, debug, info, warn, error, critical or off.
void StartLogging(const std::string& level);
// Writes out what is queued. Nothing is logged afterwards.
void StopLogging();

bool LogsAt(Level level);
void LogLine(Level level, const std::string& line);

// Concatenates the pieces into one line, which is made Printable. Never waits for the log's reader.
template <typename... Pieces>
void Log(Level level, const Pieces&... pieces) {
  if (LogsAt(level)) LogLine(level, absl::StrCat(pieces...));
}

// Keeps a warning that clients can cause at will from filling the log.
class Throttle {
 public:
  // True for the first few calls of each second.
  bool Allows() {
    constexpr int kPerSecond = 20;
    if (const auto now = std::chrono::steady_clock::now(); now >= second_ends_) {
      second_ends_ = now + std::chrono::seconds(1);
      allowed_ = 0;
    }
    return allowed_ < kPerSecond && ++allowed_ != 0;
  }

 private:
  std::chrono::steady_clock::time_point second_ends_;
  int allowed_ = 0;
};

}  // namespace headfirst::server
