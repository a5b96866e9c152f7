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

  // Calls of the API.
  Outcome Put(const Credentials&, const v1::PutRequest&, v1::PutResponse&, Attempt);
  Outcome Get(const Credentials&, const v1::GetRequest&, v1::GetResponse&, Attempt);
  absl::Status Ack(const Credentials&, const v1::AckRequest&, v1::AckResponse&);
  Outcome GetQueue(const Credentials&, const v1::GetQueueRequest&, v1::GetQueueResponse&, Attempt);

  // A queue's part in Join, Batch, Unpublish and Allocate.
  absl::Status Join(Owner& owner, uint64_t ticket, const v1::JoinRequest&, v1::JoinResponse&);
  void EndDeliveries(Owner& receiver, const v1::BatchRequest&);
  absl::Status Discard(const Credentials&, uint32_t slot);
  absl::Status CheckShareOfRegion(const std::string& queue, uint64_t more_bytes) const {
    return queue.empty() ? absl::OkStatus() : CheckBacklogBytes(queue, more_bytes);
  }

  // Makes final the tentative deliveries to the calls with these tickets. Other tickets are
  // ignored.
  void MarkTaken(Owner& receiver, std::span<const uint64_t> tickets);
  // Retries the calls that wait on the queues that have changed.
  void ServeWaiters();

  bool has_invitations() const { return !invitations_.empty(); }
  void ExpireInvitations();

 private:
  // A producer that has been told of a vacancy. Until it comes, or is late, no other is told of it.
  struct Invitation {
    uint64_t owner_id = 0;
    std::chrono::steady_clock::time_point end;
  };

  absl::StatusOr<uint32_t> Open(Owner& owner, uint64_t ticket, const std::string& name);
  absl::Status CheckBacklog(const Queue& queue) const;
  absl::Status CheckBacklogBytes(const std::string& name, uint64_t more_bytes) const;
  // False if every vacancy has been offered to another.
  bool Invite(uint64_t owner_id, const std::string& name, const Queue& queue);
  void EndInvitation(uint64_t owner_id, const std::string& name);
  absl::StatusOr<std::vector<QueuedMessage::Part>> ListParts(const Actor& sender,
                                                             const v1::PutRequest&);

  Store& store_;
  Callers& callers_;
  WaitingRoom& waiting_;
  const uint64_t quota_;
  absl::flat_hash_map<std::string, std::vector<Invitation>> invitations_;  // By queue.
};

}  // namespace headfirst::server
