// The rules of who may do what. One method for each call of the API.
#pragma once

#include <chrono>
#include <deque>
#include <functional>

#include "headfirst/v1/allocator.pb.h"
#include "server/rules/callers.h"
#include "server/rules/deaths.h"
#include "server/rules/queue_rules.h"
#include "server/rules/waiting_room.h"
#include "server/store/store.h"
#include "server/system/liveness.h"

namespace headfirst::server {

// Not thread-safe.
class Allocator {
 public:
  Allocator(Store& store, Liveness& liveness, const Options& options)
      : store_(store),
        liveness_(liveness),
        quota_(options.quota_bytes),
        loan_time_(options.loan_seconds) {}

  // Runs a rule that may wait, and calls `answer(status, response)` once, now or later. A call that
  // is parked works on copies of the arguments, and returns an id for CancelWait. Any other gives
  // 0.
  template <typename Rules, typename Request, typename Response, typename Answer>
  WaitId Call(Rules& rules,
              Outcome (Rules::*rule)(const Credentials&, const Request&, Response&, Attempt),
              const Credentials& credentials, const Request& request, Response& response,
              Answer answer) {
    const Outcome first = (rules.*rule)(credentials, request, response, Attempt::kFirst);
    if (!first.wait) {
      answer(first.status, response);
      return 0;
    }
    const auto retry = [=, &rules](Attempt attempt) mutable {
      Outcome outcome = (rules.*rule)(credentials, request, response, attempt);
      if (!outcome.wait) answer(outcome.status, response);
      return std::move(outcome.wait);
    };
    return Park(credentials.owner_id, *first.wait, retry,
                [=](const absl::Status& status) { answer(status, Response()); });
  }

  // Blocks, in blocks.cc.
  Outcome Allocate(const Credentials&, const v1::AllocateRequest&, v1::AllocateResponse&, Attempt);
  absl::Status Free(const Credentials&, const v1::FreeRequest&, v1::FreeResponse&);
  Outcome Resize(const Credentials&, const v1::ResizeRequest&, v1::ResizeResponse&, Attempt);
  absl::Status GetBlock(const Credentials&, const v1::GetBlockRequest&, v1::GetBlockResponse&);
  absl::Status GetLayout(const Credentials&, const v1::GetLayoutRequest&, v1::GetLayoutResponse&);
  absl::Status GetStats(const Credentials&, const v1::GetStatsRequest&, v1::Stats&);
  absl::Status Verify(const Credentials&, const v1::VerifyRequest&, v1::VerifyResponse&);

  // In batch.cc.
  Outcome Batch(const Credentials&, const v1::BatchRequest&, v1::BatchResponse&, Attempt);

  // Sharing, in sharing.cc.
  absl::Status Transfer(const Credentials&, const v1::TransferRequest&, v1::TransferResponse&);
  absl::Status Publish(const Credentials&, const v1::PublishRequest&, v1::PublishResponse&);
  absl::Status Unpublish(const Credentials&, const v1::UnpublishRequest&, v1::UnpublishResponse&);
  Outcome Open(const Credentials&, const v1::OpenRequest&, v1::OpenResponse&, Attempt);
  absl::Status Close(const Credentials&, const v1::CloseRequest&, v1::CloseResponse&);

  // Loans, in loans.cc.
  absl::Status Lend(const Credentials&, const v1::LendRequest&, v1::LendResponse&);
  absl::Status Borrow(const Credentials&, const v1::BorrowRequest&, v1::BorrowResponse&);

  // Barriers, locks and queues, in names.cc.
  absl::Status Join(const Credentials&, const v1::JoinRequest&, v1::JoinResponse&);
  absl::Status ListNames(const Credentials&, const v1::ListNamesRequest&, v1::ListNamesResponse&);
  void DescribeName(uint32_t slot, v1::NameInfo& info);
  QueueRules& queues() { return queues_; }

  // Owners, in owners.cc.
  absl::Status Attach(const Credentials&, const v1::AttachRequest&, v1::AttachResponse&);
  absl::Status Detach(const Credentials&, const v1::DetachRequest&, v1::DetachResponse&);
  absl::Status ListOwners(const Credentials&, const v1::ListOwnersRequest&,
                          v1::ListOwnersResponse&);
  absl::Status ReleaseOwner(const Credentials&, const v1::ReleaseOwnerRequest&,
                            v1::ReleaseOwnerResponse&);
  absl::Status MarkPreempted(const Credentials&, const v1::MarkPreemptedRequest&,
                             v1::MarkPreemptedResponse&);
  // The id of the owner whose secret this is.
  absl::StatusOr<uint64_t> Authenticate(absl::string_view secret);
  // Whether the owner is still attached: it may have ended or been removed since it authenticated.
  bool IsAttached(uint64_t owner_id) {
    const Owner* owner = store_.owners().Find(owner_id);
    return owner != nullptr && !owner->departed;
  }
  // For the stats.
  void CountLanes(size_t open) { counts_.open_lanes = open; }
  // Watches the attached owners that the store has from its ledger, and reclaims the dead.
  absl::Status ResumeOwners();
  // Frees what dead owners held. Returns whether any had died.
  bool ReclaimDead();
  // Call it before every rule.
  template <typename Request>
  void PrepareFor(const Request& request) {
    if (DependsOnDeadOwners(request, store_, waiting_)) ReclaimDead();
  }

  // Finds dead owners and ends overdue loans, invitations and waits. Call it as often as
  // TimeBetweenChores says.
  void DoChores();
  std::chrono::milliseconds TimeBetweenChores() const;

  // In room.cc.
  void CancelWait(WaitId id);
  // Reserves or returns one slice of a sparse region's pages, and retries the calls that wait for
  // room.
  void WorkOnPages();
  // Goes on with the calls and the pages that waited for a reading of the memory limit.
  void UseReading();
  // Call it after anything that may have made room.
  void ServeWaiters();

 private:
  struct Counts {
    uint64_t peak_used_bytes = 0;
    uint64_t allocations = 0;
    uint64_t refusals = 0;
    uint64_t frees = 0;
    uint64_t unallocated_frees = 0;
    uint64_t segfaults = 0;
    uint64_t reclaimed_owners = 0;
    uint64_t reclaimed_blocks = 0;
    uint64_t open_lanes = 0;
  };

  // The one owner with this id or, if that is 0, this PID.
  absl::StatusOr<Owner*> FindOwner(uint64_t id, uint32_t pid, const char* id_field);
  absl::StatusOr<Owner*> AttachNew(const Credentials&, const v1::AttachRequest&);
  // Fails the calls in which it waits, and learns which messages it has taken.
  void EndCalls(Owner& owner);
  void RemoveOwner(Owner& owner);
  void Reclaim(Owner& owner);
  // As RemoveOwner, but any loans stay for a while.
  void Depart(Owner& owner);
  void EndOverdueLoans();

  // In inheritance.cc. If Inherit fails, it removes the child.
  using Inherited = Reference::Key;
  absl::StatusOr<std::vector<Inherited>> ListInheritance(const Credentials&,
                                                         const v1::Inheritance&);
  absl::Status Inherit(Owner& child, std::span<const Inherited> blocks);

  void Abandon(Owner& owner, std::set<uint64_t> tickets);

  uint64_t QuotaLeft(const Owner& owner) const;
  bool WithinQuota(const Owner& owner, uint64_t more_bytes) const {
    return more_bytes <= QuotaLeft(owner);
  }

  // The rules for one block, however the request came.
  Placement TryAllocate(Owner& owner, uint64_t size, uint64_t alignment, uint64_t ticket,
                        bool may_wait);
  absl::Status Refusal(const Owner& owner, uint64_t size, uint64_t alignment,
                       const Placement& failed) const;
  v1::FreeResult TryFree(const Actor& actor, uint64_t offset, uint64_t id, bool force);

  // In room.cc.
  using Retry = std::function<std::optional<Wait>(Attempt)>;
  WaitId Park(uint64_t owner_id, const Wait& wait, Retry retry,
              std::function<void(const absl::Status&)> fail);
  // Whether the memory limit is being read, pages are being prepared, or readers may yet close
  // blocks that make room for `bytes`.
  bool IsRoomPending(uint64_t bytes) const;
  void ServeRoomWaiters();

  void GiveBack(const Actor& actor, const v1::BatchRequest&, v1::BatchResponse&);
  // False, with nothing changed, if a block is refused but room may come in a moment, unless this
  // is the `last` attempt.
  bool AllocateAll(Owner& owner, uint64_t ticket, const v1::BatchRequest&, v1::BatchResponse&,
                   bool last);

  absl::Status OpenByOffset(const Credentials&, const v1::OpenRequest&, v1::OpenResponse&);

  Store& store_;
  Callers callers_{store_};
  Liveness& liveness_;
  const uint64_t quota_;  // 0 is none.
  const std::chrono::seconds loan_time_;
  // When the loans of each departed owner end, soonest first.
  std::deque<std::pair<std::chrono::steady_clock::time_point, uint64_t>> departed_;
  WaitingRoom waiting_;
  // Calls that wait for room, and whose first attempt lacked a reading of the memory limit. They
  // get that attempt again, whoever waits ahead of them.
  std::vector<WaitId> undecided_;
  QueueRules queues_{store_, callers_, waiting_, quota_};
  uint64_t served_version_ = 0;  // Of the store, when ServeRoomWaiters last ran.
  Counts counts_;
};

}  // namespace headfirst::server
