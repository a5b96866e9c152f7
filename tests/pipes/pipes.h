// What the tests of pipes share.
#pragma once

#include "client/handles/pipe_end.h"
#include "tests/support/check.h"
#include "tests/support/numbered.h"
#include "tests/support/process.h"

namespace headfirst::testing {

using absl::StatusCode;
inline constexpr absl::Duration kBrief = absl::Milliseconds(2);

template <typename Result>
uint32_t DeadPid(const Result& result) {
  return PeerDied(StatusOf(result)).value_or(Owner()).pid;
}

// The next message, or else the error as text.
inline std::string Next(const Pipe& end) {
  const absl::StatusOr<std::string> message = end.Receive(kLong);
  return message.ok() ? *message : message.status().ToString();
}

// Whether the other end goes in good order, with nothing more sent.
inline ::testing::AssertionResult Ends(const Pipe& end) {
  return Fails(end.Receive(kLong), StatusCode::kOutOfRange, "has been closed");
}

inline pipe::State StateOf(const Pipe& end) {
  return pipe::State({end.end()->block().data(), end.end()->block().size()});
}

class Pipes : public ::testing::Test {
 protected:
  std::pair<Pipe, Pipe> Pair() const { return client_.PipePair(kMinPipeBytes).value(); }

  Daemon daemon_;
  const Client client_ = daemon_.Connect();
};

}  // namespace headfirst::testing
