// The works of simulation.py that run inside the ranks of a C++ job.
#pragma once

#include <chrono>
#include <cstdio>
#include <vector>

namespace headfirst::bench {

inline constexpr size_t kLargeSum = (1 << 20) / sizeof(double);

// Rank 0 prints the name, and the nanoseconds for one call in each round. The first is a warm-up.
template <typename Call>
void TimeCalls(int rank, const char* name, int calls, Call call) {
  constexpr int kRounds = 8;
  if (rank == 0) std::printf("%s", name);
  for (int round = 0; round < kRounds; ++round) {
    const auto start = std::chrono::steady_clock::now();
    for (int i = 0; i < calls; ++i) call();
    const std::chrono::duration<double, std::nano> time = std::chrono::steady_clock::now() - start;
    if (rank == 0) std::printf(" %f", time.count() / calls);
  }
  if (rank == 0) std::puts("");
}

}  // namespace headfirst::bench
