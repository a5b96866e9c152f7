// Latencies in buckets that are at most 3% wide. Plain data, so processes can share and add them.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstdint>

namespace headfirst::cli {

struct Histogram {
  static constexpr int kBits = 5;  // 32 buckets for each power of two.

  static size_t BucketOf(uint64_t value) {
    const int shift = std::max(static_cast<int>(std::bit_width(value)) - kBits - 1, 0);
    return (static_cast<size_t>(shift) << kBits) + (value >> shift);
  }
  // The highest value in a bucket.
  static uint64_t TopOf(size_t bucket) {
    const size_t shift = std::max<size_t>(bucket >> kBits, 1) - 1;
    return ((bucket - (shift << kBits) + 1) << shift) - 1;
  }

  void Add(uint64_t value) { ++counts[BucketOf(value)]; }

  // 0 if it is empty.
  uint64_t Quantile(double fraction) const {
    uint64_t total = 0;
    for (const uint64_t count : counts) total += count;
    uint64_t below = 0;
    for (size_t bucket = 0; bucket < counts.size(); ++bucket) {
      below += counts[bucket];
      if (static_cast<double>(below) >= fraction * static_cast<double>(total)) return TopOf(bucket);
    }
    return 0;
  }

  std::array<uint64_t, (65 - kBits) << kBits> counts;
};

}  // namespace headfirst::cli
