// Which calls must not be answered before the daemon has looked for dead owners.
//
// The daemon hears of a death by itself, but a moment late, and a program that has seen its child
// end may call within that moment. Looking costs a system call, which is as much as a whole
// allocation, so only the calls below pay for it. A request for room looks when it finds none.
#pragma once

#include <type_traits>

#include "headfirst/limits.h"
#include "headfirst/v1/allocator.pb.h"
#include "server/rules/waiting_room.h"
#include "server/store/store.h"

namespace headfirst::server {

template <typename Request, typename... Others>
inline constexpr bool kIsOneOf = (std::is_same_v<Request, Others> || ...);

// A dead owner may still have a name, a seat in a barrier, a PID, or the room after a block.
template <typename Request>
bool DependsOnDeadOwners(const Request&, const Store&, const WaitingRoom&) {
  return kIsOneOf<Request, v1::AttachRequest, v1::ResizeRequest, v1::TransferRequest,
                  v1::PublishRequest, v1::UnpublishRequest, v1::OpenRequest, v1::JoinRequest,
                  v1::ListNamesRequest, v1::GetQueueRequest, v1::MarkPreemptedRequest>;
}

inline bool DependsOnDeadOwners(const v1::AllocateRequest& request, const Store&,
                                const WaitingRoom&) {
  return request.wait();
}

inline bool DependsOnDeadOwners(const v1::LendRequest&, const Store& store, const WaitingRoom&) {
  return store.references() >= kMaxReferences;
}

// The message must not go to a dead waiter.
inline bool DependsOnDeadOwners(const v1::PutRequest& request, const Store&,
                                const WaitingRoom& waiting) {
  return waiting.Any({Awaited::Kind::kMessage, request.queue()});
}

// A message that a dead owner had not finished goes back to the front of its queue.
inline bool DependsOnDeadOwners(const v1::GetRequest& request, const Store& store,
                                const WaitingRoom&) {
  const std::optional<uint32_t> slot = store.names().Find(request.queue());
  return slot && store.kind(*slot) == NameKind::kQueue && store.queues().at(*slot).returnable != 0;
}

}  // namespace headfirst::server
