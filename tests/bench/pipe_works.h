// The work that pipes and MPI are compared on, written once for both.
//
// A `Link` has Send(side, message) and Receive(side, message). The processes stand in a circle,
// and of two, each uses only the side that faces the other: rank 0 its right and rank 1 its left.
#pragma once

#include <sched.h>

#include <array>
#include <chrono>
#include <cstdint>
#include <stdexcept>
#include <string_view>

namespace headfirst::bench {

enum Side { kLeft, kRight };
using PipeMessage = std::array<uint64_t, 8>;

inline constexpr std::string_view kThereAndBack = "there-and-back";
inline constexpr std::string_view kOneWay = "one-way";
inline constexpr std::string_view kCircle = "circle";

inline void KeepToTwoCores() {
  cpu_set_t cores;
  sched_getaffinity(0, sizeof cores, &cores);
  for (int core = CPU_SETSIZE - 1; CPU_COUNT(&cores) > 2; --core) CPU_CLR(core, &cores);
  sched_setaffinity(0, sizeof cores, &cores);
}

template <typename Link>
void DoPipeWork(std::string_view work, int rank, uint64_t steps, const Link& link) {
  PipeMessage message = {};
  const auto send = [&](Side side, uint64_t step) {
    message[0] = step;
    link.Send(side, message);
  };
  const auto receive = [&](Side side, uint64_t step) {
    link.Receive(side, message);
    if (message[0] != step) throw std::runtime_error("a message came out of order");
  };
  if (work == kCircle) {
    for (uint64_t step = 0; step < steps; ++step) {
      for (const Side side : {kLeft, kRight}) send(side, step);
      for (const Side side : {kLeft, kRight}) receive(side, step);
    }
    return;
  }
  // A stream's last message is answered too, so that the time covers its arrival.
  const uint64_t first_answered = work == kOneWay ? steps - 1 : 0;
  for (uint64_t step = 0; step < steps; ++step) {
    rank == 0 ? send(kRight, step) : receive(kLeft, step);
    if (step >= first_answered) rank == 0 ? receive(kRight, step) : send(kLeft, step);
  }
}

// Nanoseconds per step, after a warm-up and then `start`, which waits for the other processes.
template <typename Link, typename Start>
double TimePipeWork(std::string_view work, int rank, const Link& link, Start start) {
  const uint64_t steps = work == kCircle ? 4000 : work == kOneWay ? 500'000 : 100'000;
  if (work == kCircle) KeepToTwoCores();
  DoPipeWork(work, rank, steps / 10, link);
  start();
  const auto began = std::chrono::steady_clock::now();
  DoPipeWork(work, rank, steps, link);
  const std::chrono::duration<double, std::nano> taken = std::chrono::steady_clock::now() - began;
  return taken.count() / static_cast<double>(steps);
}

}  // namespace headfirst::bench
