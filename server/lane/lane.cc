#include "server/lane/lane.h"

#include <sched.h>

#include <cstring>
#include <tuple>

#include <absl/strings/str_cat.h>
#include <google/protobuf/message_lite.h>

#include "core/support/text.h"

namespace headfirst::server {
namespace {

constexpr size_t kReplyRoom = sizeof lane::Memory::reply - sizeof(lane::ReplyHeader);

// The barrier keeps the compiler from reading the shared original in place of the copy.
void CopyOnce(void* to, const std::byte* from, size_t bytes) {
  std::memcpy(to, from, bytes);
  asm volatile("" : : "r"(to) : "memory");
}

}  // namespace

Lane::Outcome Lane::Serve() {
  const lane::Position written = memory_.written.load(std::memory_order_acquire);
  if (written == read_) return Outcome::kIdle;
  const uint32_t round = lane::RoundOf(written);
  const size_t start = round == lane::RoundOf(read_) ? lane::OffsetOf(read_) : 0;
  const size_t end = lane::OffsetOf(written);
  lane::RequestHeader header;
  if (end > memory_.requests.size() || start + sizeof header > end) return Outcome::kMalformed;
  CopyOnce(&header, &memory_.requests[start], sizeof header);
  const size_t bytes = size_t{header.method_bytes} + header.message_bytes;
  if (bytes > lane::kMaxRequestBytes || start + sizeof header + bytes > end)
    return Outcome::kMalformed;
  std::array<char, lane::kMaxRequestBytes> copy;
  CopyOnce(copy.data(), memory_.requests.data() + start + sizeof header, bytes);

  CancelCall();
  succeeded_ = false;
  read_ = lane::MakePosition(round, start + sizeof header + bytes);
  if (header.method_bytes == 0) return Outcome::kServed;
  const auto method = methods_.find(absl::string_view(copy.data(), header.method_bytes));
  if (method == methods_.end()) return Outcome::kMalformed;
  ticket_ = header.ticket;
  message_ = {copy.data() + header.method_bytes, header.message_bytes};
  method->second.handle(*this);
  const bool parsed = message_.data() != nullptr;
  message_ = {};
  return parsed ? Outcome::kServed : Outcome::kMalformed;
}

bool Lane::Parse(google::protobuf::MessageLite& request) {
  if (request.ParseFromArray(message_.data(), static_cast<int>(message_.size()))) return true;
  message_ = {};
  return false;
}

void Lane::Reply(const google::protobuf::MessageLite& response) {
  const size_t bytes = response.ByteSizeLong();
  if (bytes > kReplyRoom) {
    return Finish(absl::ResourceExhaustedError(absl::StrCat(
        "the reply is over a lane's limit of ", kReplyRoom, " bytes: ask on the socket")));
  }
  // Serializing writes and never reads, so the client cannot mislead it.
  std::ignore = response.SerializeWithCachedSizesToArray(
      reinterpret_cast<uint8_t*>(&memory_.reply[sizeof(lane::ReplyHeader)]));
  succeeded_ = true;
  Announce(absl::StatusCode::kOk, bytes);
}

void Lane::Finish(const absl::Status& status) {
  const std::string text = ErrorText(status);
  std::memcpy(&memory_.reply[sizeof(lane::ReplyHeader)], text.data(), text.size());
  Announce(status.code(), text.size());
}

void Lane::Announce(absl::StatusCode code, size_t bytes) {
  const lane::ReplyHeader header = {static_cast<uint32_t>(code), static_cast<uint32_t>(bytes)};
  std::memcpy(memory_.reply.data(), &header, sizeof header);
  memory_.daemon_core.store(sched_getcpu(), std::memory_order_relaxed);
  memory_.answered = read_;
  on_end_ = nullptr;
  if (lane::TakeFlag(memory_.client_asleep)) wake_client_();
}

void Lane::CancelCall() {
  if (on_end_) std::exchange(on_end_, nullptr)();
}

}  // namespace headfirst::server
