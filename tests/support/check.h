// Assertions on statuses, and the seed of random tests.
#pragma once

#include <cstdint>
#include <cstdlib>
#include <iostream>
#include <string>

#include <absl/status/statusor.h>
#include <gmock/gmock.h>
#include <gtest/gtest.h>

namespace headfirst::testing {

inline const absl::Status& StatusOf(const absl::Status& status) { return status; }
template <typename T>
const absl::Status& StatusOf(const absl::StatusOr<T>& result) {
  return result.status();
}

// EXPECT_TRUE(Fails(client.Allocate(...), absl::StatusCode::kNotFound, "part of the message"));
template <typename Result>
::testing::AssertionResult Fails(const Result& result, absl::StatusCode code,
                                 const std::string& words = "") {
  const absl::Status& status = StatusOf(result);
  if (status.code() == code && status.ToString().find(words) != std::string::npos) {
    return ::testing::AssertionSuccess();
  }
  return ::testing::AssertionFailure() << "got " << status.ToString();
}

// Fixed, unless $HEADFIRST_SEED gives another. Printed, so that a failure can be repeated.
inline uint64_t Seed() {
  const char* chosen = std::getenv("HEADFIRST_SEED");
  const uint64_t seed = chosen != nullptr ? std::stoull(chosen) : 20240917;
  std::cout << "HEADFIRST_SEED=" << seed << std::endl;
  return seed;
}

}  // namespace headfirst::testing

#define EXPECT_OK(...) EXPECT_EQ(::headfirst::testing::StatusOf((__VA_ARGS__)), absl::OkStatus())
#define ASSERT_OK(...) ASSERT_EQ(::headfirst::testing::StatusOf((__VA_ARGS__)), absl::OkStatus())
