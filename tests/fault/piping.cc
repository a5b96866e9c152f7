#include "tests/fault/piping.h"

#include <absl/strings/str_cat.h>
#include <absl/strings/strip.h>

#include "headfirst/limits.h"
#include "tests/fault/worker.h"
#include "tests/support/numbered.h"

namespace headfirst::fault {
namespace {

constexpr absl::string_view kPrefix = "pipe ";

// A third of them are larger than the ring.
std::string MessageOf(uint64_t turn, uint64_t number) {
  return testing::Numbered(turn << 32 | number, (turn + number) * 101 % (kMinPipeBytes * 3 / 2));
}

}  // namespace

void Piping::Step(const Client& client, Impatience& impatience, uint64_t choice) {
  if (!end_) return Open(client, history_.turns++);
  if (choice % 64 == 0) return end_.reset();
  if (choice % 2 == 0) {
    GaveUp(impatience.Call([&](absl::Duration timeout) { return Receive(timeout); }));
    return;
  }
  // One that is given up is sent again, so it would come twice if it had taken effect.
  std::atomic<uint32_t>& sent = history_.sent.at(turn_);
  const absl::Status status = impatience.Call(
      [&](absl::Duration timeout) { return end_->Send(MessageOf(turn_, sent), timeout); });
  if (!absl::IsAborted(status) && !GaveUp(status)) ++sent;
}

void Piping::Finish(const Client& client) {
  Require(history_.received > 0, "nothing went through a pipe");
  for (const auto layout = client.GetLayout().value(); const LayoutRow& row : layout) {
    absl::string_view name = row.name;
    if (!absl::ConsumePrefix(&name, kPrefix)) continue;
    const uint64_t first = 2 * std::stoull(std::string(name));
    Open(client, first);
    // Either turn may have been the one that sent.
    const absl::StatusOr<size_t> length = end_->Peek(absl::Seconds(30));
    if (length.ok() && *length == MessageOf(first, 0).size()) ++turn_;
    while (end_) Require(Receive(absl::Seconds(30)).ok(), "a pipe that was left has no end");
  }
}

void Piping::Open(const Client& client, uint64_t turn) {
  turn_ = turn;
  received_ = 0;
  end_ = client.Pipe(absl::StrCat(kPrefix, turn / 2), kMinPipeBytes).value();
}

absl::Status Piping::Receive(absl::Duration timeout) {
  const uint64_t peer = turn_ ^ 1;
  const absl::StatusOr<std::string> message = end_->Receive(timeout);
  if (absl::IsOutOfRange(message.status())) {
    Require(received_ >= history_.sent.at(peer), "a pipe ended before its last message");
    end_.reset();
    return absl::OkStatus();
  }
  if (!message.ok()) return message.status();
  Require(*message == MessageOf(peer, received_++), "a message is torn, repeated or out of order");
  ++history_.received;
  return absl::OkStatus();
}

}  // namespace headfirst::fault
