// The rules for putting, getting and finishing messages.
#pragma once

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

  // A queue's part in Batch and Unpublish.
  void AckTicket(Owner& receiver, uint64_t ticket, bool requeue);
  absl::Status Discard(const Credentials&, uint32_t slot);

 private:
  absl::StatusOr<std::vector<QueuedMessage::Part>> ListParts(const Actor& sender,
                                                             const v1::PutRequest&);
  absl::Status AttemptPut(const Credentials&, const v1::PutRequest&, v1::PutResponse&);
  absl::Status AttemptGet(const Credentials&, const v1::GetRequest&, v1::GetResponse&);

  Store& store_;
  Callers& callers_;
  WaitingRoom& waiting_;
  const uint64_t quota_;
};

}  // namespace headfirst::server
