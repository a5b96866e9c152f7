// The rules for putting, getting and finishing messages.
#pragma once

#include <chrono>
#include <span>

#include <absl/container/flat_hash_map.h>

#include "headfirst/v1/allocator.pb.h"
#include "server/rules/callers.h"
#include "server/rules/waiting_room.h"

namespace headfirst::server {

class QueueRules {
 public:
  // A `quota` of 0 is none.
  QueueRules(Store& store, Callers& callers, WaitingRoom& waiting, uint64_t quota)
      : store_(store), callers_(callers), waiting_(waiting), quota_(quota) {}

  // Calls of the API. One that waits returns its id, any other 0.
  WaitId Put(const Credentials&, const v1::PutRequest&, Answer<v1::PutResponse>);
  WaitId Get(const Credentials&, const v1::GetRequest&, Answer<v1::GetResponse>);
  absl::Status Ack(const Credentials&, const v1::AckRequest&, v1::AckResponse&);
  WaitId GetQueue(const Credentials&, const v1::GetQueueRequest&, Answer<v1::GetQueueResponse>);

  // A queue's part in Join, Batch, Unpublish and Allocate.
  absl::Status Join(Owner& owner, uint64_t ticket, const v1::JoinRequest&, v1::JoinResponse&);
  void EndDeliveries(Owner& receiver, const v1::BatchRequest&);
  absl::Status Discard(const Credentials&, uint32_t slot);
  absl::Status CheckShareOfRegion(const std::string& queue, uint64_t more_bytes) const {
    return queue.empty() ? absl::OkStatus() : CheckBacklogBytes(queue, more_bytes);
  }

  // Of the calls with these tickets. Any that got nothing tentative is ignored.
  void MarkTaken(Owner& receiver, std::span<const uint64_t> tickets);
  // Those who wait on the queues that have changed.
  void ServeWaiters();

  bool has_invitations() const { return !invitations_.empty(); }
  void ExpireInvitations();

 private:
  // A producer that has been told of a vacancy. Until it comes, or is late, no other is told of it.
  struct Invitation {
    uint64_t owner_id = 0;
    std::chrono::steady_clock::time_point end;
  };

  // Waits for `awaited` for as long as `attempt` fails with `code`, if the request says to wait.
  template <typename Request, typename Response>
  WaitId AttemptOrWait(absl::Status (QueueRules::*attempt)(const Credentials&, const Request&,
                                                           Response&),
                       absl::StatusCode code, Awaited::Kind awaited, const Credentials&,
                       const Request&, Answer<Response>);

  absl::StatusOr<uint32_t> Open(Owner& owner, uint64_t ticket, const std::string& name);
  absl::Status CheckBacklog(const Queue& queue) const;
  absl::Status CheckBacklogBytes(const std::string& name, uint64_t more_bytes) const;
  // False if every vacancy has been offered to another.
  bool Invite(uint64_t owner_id, const std::string& name, const Queue& queue);
  void EndInvitation(uint64_t owner_id, const std::string& name);
  absl::StatusOr<std::vector<QueuedMessage::Part>> ListParts(const Actor& sender,
                                                             const v1::PutRequest&);
  absl::Status AttemptPut(const Credentials&, const v1::PutRequest&, v1::PutResponse&);
  absl::Status AttemptGet(const Credentials&, const v1::GetRequest&, v1::GetResponse&);
  absl::Status AttemptGetQueue(const Credentials&, const v1::GetQueueRequest&,
                               v1::GetQueueResponse&);

  Store& store_;
  Callers& callers_;
  WaitingRoom& waiting_;
  const uint64_t quota_;
  absl::flat_hash_map<std::string, std::vector<Invitation>> invitations_;  // By queue.
};

}  // namespace headfirst::server
