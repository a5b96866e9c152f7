#include "server/rules/pipe_rules.h"

#include <absl/strings/str_cat.h>

#include "core/support/status_macros.h"
#include "core/support/text.h"
#include "server/rules/describe.h"
#include "server/rules/naming.h"

namespace headfirst::server {
namespace {

absl::StatusOr<uint32_t> FindFreeEnd(const pipe::State& state, const v1::JoinRequest& request) {
  const std::string pipe = "the pipe " + Quoted(request.name());
  if (request.pair()) return absl::AlreadyExistsError(pipe + " exists: choose another name");
  for (const uint32_t end : {0, 1}) {
    if (state.header().maker_id == 0 && state.end(end).state == 0) return end;
  }
  return absl::FailedPreconditionError("both ends of " + pipe +
                                       " have been taken: for more than two owners, use a queue");
}

// Two owners that close a pipe and name it again do not do so at the same moment. So the name is
// free once both ends have been taken and one is marked as closed, whoever still has the block
// open.
bool HasGivenUpName(const pipe::State& state) {
  const auto& ends = state.header().ends;
  return std::ranges::all_of(ends, [](const pipe::End& end) { return end.state != 0; }) &&
         std::ranges::any_of(ends, &pipe::End::closed);
}

}  // namespace

absl::Status JoinPipe(Store& store, Owner& owner, uint64_t ticket, const v1::JoinRequest& request,
                      v1::JoinResponse& response) {
  if (request.ring_bytes() > kMaxPipeBytes) {
    return absl::InvalidArgumentError(
        absl::StrCat("a pipe's size has a limit of ", kMaxPipeBytes,
                     " bytes: give less, as a message may be larger than its ring"));
  }
  std::optional<uint32_t> slot = store.names().Find(request.name());
  if (slot && HasGivenUpName(pipe::State(store.bytes(*slot))))
    store.Unpublish(*std::exchange(slot, std::nullopt));
  uint32_t end = 0;
  if (slot) {
    HF_ASSIGN_OR_RETURN(end, FindFreeEnd(pipe::State(store.bytes(*slot)), request));
    HF_RETURN_IF_ERROR(store.AddReference(*slot, owner, ticket));
  } else {
    const auto bytes =
        static_cast<uint32_t>(request.ring_bytes() != 0 ? request.ring_bytes() : kDefaultPipeBytes);
    HF_ASSIGN_OR_RETURN(slot,
                        CreateNamed(store, NameKind::kPipe, request.name(), bytes, owner, ticket));
  }
  const pipe::State state(store.bytes(*slot));
  if (request.pair()) {
    state.header().maker_id = owner.id;
    for (pipe::End& either : state.header().ends) either.Expect(owner.id);
  } else {
    state.end(end).state = owner.id << pipe::kOwnerShift;
  }
  response.set_end(end);
  Describe(store, store.heap().At(*slot), *response.mutable_block());
  return absl::OkStatus();
}

void DescribePipe(Store& store, uint32_t slot, v1::NameInfo& info) {
  const pipe::State state(store.bytes(slot));
  info.set_ring_bytes(state.ring_bytes());
  for (const size_t index : {0, 1}) {
    const pipe::End& end = state.end(index);
    v1::PipeEnd& shown = *info.add_ends();
    shown.set_gone(end.closed());
    if (!end.closed() && (end.wants_message.is_set() || end.wants_room.is_set()))
      ListOwner(store, end.owner_id(), *info.mutable_waiters());
    const uint64_t received = state.end(1 - index).received;
    const uint64_t sent = end.sent;
    shown.set_unread_bytes(
        sent < received ? 0 : std::min<uint64_t>(sent - received, state.ring_bytes()));
    if (const Owner* owner = store.owners().Find(end.owner_id())) {
      Describe(*owner, *shown.mutable_owner());
    } else if (end.owner_id() != 0) {
      shown.mutable_owner()->set_id(end.owner_id());
    }
  }
}

}  // namespace headfirst::server
