// The rules for opening barriers, locks, queues and pipes, and for listing every name.
#include <absl/strings/str_cat.h>

#include "core/support/status_macros.h"
#include "core/support/text.h"
#include "server/rules/allocator.h"
#include "server/rules/describe.h"
#include "server/rules/naming.h"
#include "server/rules/pipe_rules.h"

namespace headfirst::server {
namespace {

absl::Status CheckJoin(const Credentials& credentials, const v1::JoinRequest& request) {
  HF_RETURN_IF_ERROR(CheckName(request.name()));
  if (request.kind() < v1::BARRIER || request.kind() > v1::PIPE) {
    return absl::InvalidArgumentError("kind is missing: give BARRIER, LOCK, QUEUE or PIPE");
  }
  if (request.kind() != v1::QUEUE && credentials.owner_id == 0) {
    return absl::InvalidArgumentError(
        "a barrier, a lock or a pipe needs an attached caller, whose death can be seen");
  }
  if (request.parties() > (request.kind() == v1::BARRIER ? kMaxParties : 0)) {
    return absl::InvalidArgumentError(
        absl::StrCat("only a barrier has parties, and up to the limit of ", kMaxParties));
  }
  return absl::OkStatus();
}

void DescribeBarrier(const Store& store, const sync::State& barrier, v1::NameInfo& info) {
  const sync::BarrierWord word = barrier.barrier();
  info.set_parties(word.parties);
  info.set_rounds(word.rounds);
  for (const sync::Seat& seat : barrier.seats()) {
    if (seat.IsWaiting(word.rounds)) {
      ListOwner(store, seat.owner_id, *info.mutable_waiters());
    } else if (word.arrived != 0 && barrier.IsParty(seat)) {
      ListOwner(store, seat.owner_id, *info.mutable_missing());
    }
  }
}

void DescribeLock(const Store& store, const sync::State& lock, v1::NameInfo& info) {
  for (const sync::Seat& seat : lock.seats()) {
    if (seat.waiting != 0) ListOwner(store, seat.owner_id, *info.mutable_waiters());
  }
  const uint64_t holder = lock.word() >> sync::kLockHolderShift;
  if (const Owner* alive = store.owners().Find(holder)) {
    Describe(*alive, *info.mutable_holder());
  } else if (holder != 0) {
    info.mutable_holder()->set_id(holder);
    info.mutable_holder()->set_pid(lock.notice(0).pid);
  }
}

void DescribeQueue(const Store& store, const Queue& queue, const WaitingRoom& waiting,
                   v1::NameInfo& info) {
  info.set_maxsize(queue.maxsize);
  info.set_max_deliveries(queue.max_deliveries);
  info.set_messages(queue.waiting.size());
  info.set_jobs(queue.jobs);
  for (const auto kind : {Awaited::Kind::kMessage, Awaited::Kind::kVacancy, Awaited::Kind::kDone}) {
    for (const uint64_t id : waiting.OwnersAwaiting({kind, info.name()}))
      ListOwner(store, id, *info.mutable_waiters());
  }
}

}  // namespace

absl::Status Allocator::Join(const Credentials& credentials, const v1::JoinRequest& request,
                             v1::JoinResponse& response) {
  HF_RETURN_IF_ERROR(CheckJoin(credentials, request));
  const std::string& name = request.name();
  const auto kind = static_cast<NameKind>(request.kind() - v1::BLOCK);
  HF_ASSIGN_OR_RETURN(const Actor actor, callers_.ActAsNew(credentials, request.pid()));
  Owner& owner = *actor.get();
  HF_ASSIGN_OR_RETURN(std::optional<uint32_t> slot, FindNamed(store_, name, kind));
  HF_RETURN_IF_ERROR(CheckCount("open references", store_.references(), kMaxReferences));
  if (kind == NameKind::kQueue) return queues_.Join(owner, credentials.ticket, request, response);
  if (kind == NameKind::kPipe) {
    HF_RETURN_IF_ERROR(JoinPipe(store_, owner, credentials.ticket, request, response));
    waiting_.Serve({Awaited::Kind::kName, name});
    return absl::OkStatus();
  }

  if (kind == NameKind::kBarrier && !slot && request.parties() == 0) {
    return absl::NotFoundError(absl::StrCat("nobody has the barrier ", Quoted(name),
                                            " open: give its parties to make it"));
  }
  if (kind == NameKind::kBarrier && slot) {
    const sync::State barrier = SyncStateOf(kind, store_.bytes(*slot));
    if (const uint32_t has = barrier.barrier().parties;
        request.parties() != 0 && request.parties() != has) {
      return Differs(name, "parties", has, request.parties());
    }
    if (!barrier.SeatOf(owner.id) && !barrier.EmptySeat()) {
      return CheckCount("owners at this barrier", barrier.seats().size(), barrier.seats().size());
    }
  }

  if (slot) {
    HF_RETURN_IF_ERROR(store_.AddReference(*slot, owner, credentials.ticket));
  } else {
    HF_ASSIGN_OR_RETURN(
        slot, CreateNamed(store_, kind, name, request.parties(), owner, credentials.ticket));
    waiting_.Serve({Awaited::Kind::kName, name});  // Fails those who await a block.
  }
  const sync::State state = SyncStateOf(kind, store_.bytes(*slot));
  TakeSeat(state, owner);
  if (kind == NameKind::kBarrier) {
    FillVacancy(state);
    response.set_breaks(state.barrier().breaks);
  }
  Describe(store_, store_.heap().At(*slot), *response.mutable_block());
  return absl::OkStatus();
}

void Allocator::DescribeName(uint32_t slot, v1::NameInfo& info) {
  const Share& share = *store_.share(slot);
  info.set_name(share.name);
  info.set_kind(static_cast<v1::NameKind>(v1::BLOCK + static_cast<int>(share.kind)));
  info.set_readers(share.readers);
  Describe(store_, store_.heap().At(slot), *info.mutable_block());
  switch (share.kind) {
    case NameKind::kBlock:
      return info.set_readonly(share.readonly);
    case NameKind::kBarrier:
      return DescribeBarrier(store_, SyncStateOf(share.kind, store_.bytes(slot)), info);
    case NameKind::kLock:
      return DescribeLock(store_, SyncStateOf(share.kind, store_.bytes(slot)), info);
    case NameKind::kQueue:
      return DescribeQueue(store_, store_.queues().at(slot), waiting_, info);
    case NameKind::kPipe:
      return DescribePipe(store_, slot, info);
  }
}

absl::Status Allocator::ListNames(const Credentials&, const v1::ListNamesRequest& request,
                                  v1::ListNamesResponse& response) {
  constexpr int kMostNames = 2000;
  constexpr size_t kPageBytes = 3 * kMiB;  // Well below gRPC's default limit of 4 MiB.
  std::optional<uint32_t> next = store_.names().After(request.page_token());
  for (size_t bytes = 0; next && response.names_size() < kMostNames && bytes < kPageBytes;) {
    v1::NameInfo& info = *response.add_names();
    DescribeName(*next, info);
    bytes += info.ByteSizeLong();
    next = store_.names().After(info.name());
  }
  if (const auto simulation = DescribeSimulation(store_))
    *response.mutable_simulation() = *simulation;
  if (next) response.set_next_page_token(response.names().rbegin()->name());
  return absl::OkStatus();
}

}  // namespace headfirst::server
