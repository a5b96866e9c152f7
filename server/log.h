// The daemon's log, on standard error. spdlog is behind it, in one file.
#pragma once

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

}  // namespace headfirst::server
