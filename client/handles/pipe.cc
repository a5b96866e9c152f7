#include "headfirst/pipe.h"

#include <absl/strings/str_cat.h>

#include "client/handles/block_calls.h"
#include "client/handles/pipe_end.h"
#include "client/handles/replies.h"
#include "core/support/random.h"
#include "core/support/status_macros.h"
#include "headfirst/client.h"

namespace headfirst {
namespace {

using internal::PipeEnd;
using internal::PipeWait;

absl::StatusOr<PipeEnd*> Use(const std::shared_ptr<PipeEnd>& handle) {
  if (handle != nullptr && handle->in_use()) return handle.get();
  return PipeEnd::Use(handle);
}

// Waits for the next message, and does as PipeEnd::TryReceive.
absl::Status WithNextMessage(const std::shared_ptr<PipeEnd>& handle, absl::Duration timeout,
                             absl::FunctionRef<bool(std::string_view)> take) {
  for (PipeWait wait(timeout);;) {
    HF_ASSIGN_OR_RETURN(PipeEnd * end, Use(handle));
    PipeEnd::Awaited awaited;
    HF_ASSIGN_OR_RETURN(const bool shown, end->TryReceive(take, awaited));
    if (shown) return absl::OkStatus();
    HF_RETURN_IF_ERROR(wait.Until({&awaited, 1}));
  }
}

// The pipe's block, and which end the daemon has given.
absl::StatusOr<std::pair<std::shared_ptr<const Block>, size_t>> Join(internal::Session& session,
                                                                     const std::string& name,
                                                                     uint64_t size, bool pair) {
  HF_RETURN_IF_ERROR(internal::CheckName(name));
  wire::JoinRequest request;
  wire::JoinResponse response;
  request.set_name(name);
  request.set_kind(wire::PIPE);
  request.set_ring_bytes(size);
  request.set_pair(pair);
  HF_ASSIGN_OR_RETURN(const internal::Answer answer,
                      session.Call("Join", request, response, {internal::Ticket::kNew}));
  const wire::Block& block = response.block();
  HF_ASSIGN_OR_RETURN(internal::Grant grant,
                      session.GrantExisting(block.offset(), block.size(), block.id(), block.size(),
                                            answer.ticket, /*readonly=*/false));
  return std::pair(std::make_shared<const Block>(std::move(grant)), size_t{response.end()});
}

}  // namespace

absl::Status Pipe::Send(absl::string_view message, absl::Duration timeout) const {
  size_t done = 0;
  for (PipeWait wait(timeout);;) {
    HF_ASSIGN_OR_RETURN(PipeEnd * end, Use(end_));
    PipeEnd::Awaited awaited;
    HF_ASSIGN_OR_RETURN(const bool sent,
                        end->TrySend({message.data(), message.size()}, done, awaited));
    if (sent) return absl::OkStatus();
    HF_RETURN_IF_ERROR(wait.Until({&awaited, 1}));
  }
}

absl::StatusOr<std::string> Pipe::Receive(absl::Duration timeout) const {
  std::string copy;
  HF_RETURN_IF_ERROR(WithNextMessage(end_, timeout, [&](std::string_view message) {
    copy = message;
    return true;
  }));
  return copy;
}

absl::StatusOr<size_t> Pipe::ReceiveInto(std::span<std::byte> buffer,
                                         absl::Duration timeout) const {
  size_t length = 0;
  HF_RETURN_IF_ERROR(WithNextMessage(end_, timeout, [&](std::string_view message) {
    length = message.size();
    if (length != 0 && length <= buffer.size()) std::memcpy(buffer.data(), message.data(), length);
    return length <= buffer.size();
  }));
  if (length <= buffer.size()) return length;
  return absl::InvalidArgumentError(
      absl::StrCat("the message has ", length, " bytes and the buffer ", buffer.size(),
                   ": it stays in the pipe, so give a larger buffer"));
}

absl::StatusOr<size_t> Pipe::Peek(absl::Duration timeout) const {
  size_t length = 0;
  HF_RETURN_IF_ERROR(WithNextMessage(end_, timeout, [&](std::string_view message) {
    length = message.size();
    return false;
  }));
  return length;
}

absl::StatusOr<bool> Pipe::Poll(absl::Duration timeout) const {
  HF_ASSIGN_OR_RETURN(const std::vector<size_t> ready, Wait({this, 1}, timeout));
  return !ready.empty();
}

absl::StatusOr<std::vector<size_t>> Pipe::Wait(std::span<const Pipe> ends, absl::Duration timeout) {
  if (ends.empty()) return absl::InvalidArgumentError("there is no end to wait for: give one");
  std::vector<PipeEnd::Awaited> awaited(ends.size());
  std::vector<size_t> ready;
  for (PipeWait wait(timeout);;) {
    for (size_t i = 0; i < ends.size(); ++i) {
      HF_ASSIGN_OR_RETURN(PipeEnd * end, Use(ends[i].end_));
      if (end->IsReadable(awaited[i])) ready.push_back(i);
    }
    if (!ready.empty()) return ready;
    const absl::Status waited = wait.Until(awaited);
    if (absl::IsDeadlineExceeded(waited)) return ready;
    if (!absl::IsDataLoss(waited)) HF_RETURN_IF_ERROR(waited);
  }
}

void Pipe::Close() const {
  if (end_ != nullptr) end_->Close();
}

absl::StatusOr<Pipe> Client::Pipe(const std::string& name, uint64_t size) const {
  HF_ASSIGN_OR_RETURN(internal::Session * session, session_->Current());
  HF_ASSIGN_OR_RETURN(const auto joined, Join(*session, name, size, /*pair=*/false));
  HF_ASSIGN_OR_RETURN(auto end, PipeEnd::Make(joined.first, joined.second, /*claimed=*/true));
  return headfirst::Pipe(std::move(end));
}

absl::StatusOr<std::pair<Pipe, Pipe>> Client::PipePair(uint64_t size) const {
  HF_ASSIGN_OR_RETURN(internal::Session * session, session_->Current());
  const std::string name = absl::StrCat("pair ", absl::Hex(RandomBits(64), absl::kZeroPad16));
  HF_ASSIGN_OR_RETURN(const auto joined, Join(*session, name, size, /*pair=*/true));
  HF_ASSIGN_OR_RETURN(auto ours, PipeEnd::Make(joined.first, 0, /*claimed=*/false));
  // Each end has a reference of its own, to give up when it is closed.
  HF_ASSIGN_OR_RETURN(Block again, internal::Resolve(*session, joined.first->ref()));
  HF_ASSIGN_OR_RETURN(auto theirs, PipeEnd::Make(std::make_shared<const Block>(std::move(again)), 1,
                                                 /*claimed=*/false));
  return std::pair(headfirst::Pipe(std::move(ours)), headfirst::Pipe(std::move(theirs)));
}

}  // namespace headfirst
