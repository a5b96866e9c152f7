// A progress bar on standard error, drawn only on a terminal and only once a run is long.
#pragma once

#include <chrono>
#include <cstdint>
#include <string>

namespace headfirst::cli {

// Erases itself when destroyed, so print results after that. Not thread-safe.
class Progress {
 public:
  // `label` is a word or two of ASCII.
  Progress(std::string label, uint64_t total);
  Progress(const Progress&) = delete;
  Progress& operator=(const Progress&) = delete;
  ~Progress();

  // Reads the clock, so a tight loop should call it only now and then.
  void Update(uint64_t done);

 private:
  std::string label_;
  uint64_t total_;
  std::chrono::steady_clock::time_point next_draw_;
  size_t drawn_width_ = 0;
};

}  // namespace headfirst::cli
