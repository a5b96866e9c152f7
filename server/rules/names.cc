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
  constexpr int kMostWaiters = 64;
  const Share& share = *store_.share(slot);
  info.set_name(share.name);
  info.set_kind(static_cast<v1::NameKind>(v1::BLOCK + static_cast<int>(share.kind)));
  info.set_readers(share.readers);
  Describe(store_, store_.heap().At(slot), *info.mutable_block());
  const auto add_waiter = [&](uint64_t id) {
    const Owner* waiter = store_.owners().Find(id);
    if (waiter != nullptr && info.waiters_size() < kMostWaiters)
      Describe(*waiter, *info.add_waiters());
  };
  if (share.kind == NameKind::kBlock) return info.set_readonly(share.readonly);
  if (share.kind == NameKind::kPipe) return DescribePipe(store_, slot, info);
  if (share.kind == NameKind::kQueue) {
    const Queue& queue = store_.queues().at(slot);
    info.set_maxsize(queue.maxsize);
    info.set_max_deliveries(queue.max_deliveries);
    info.set_messages(queue.waiting.size());
    info.set_jobs(queue.jobs);
    for (const auto awaited :
         {Awaited::Kind::kMessage, Awaited::Kind::kVacancy, Awaited::Kind::kDone}) {
      std::ranges::for_each(waiting_.OwnersAwaiting({awaited, share.name}), add_waiter);
    }
    return;
  }
  const sync::State state = SyncStateOf(share.kind, store_.bytes(slot));
  for (const sync::Seat& seat : state.seats()) {
    if (seat.waiting != 0) add_waiter(seat.owner_id);
  }
  if (share.kind == NameKind::kBarrier) return info.set_parties(state.barrier().parties);
  const uint64_t holder = state.word() >> sync::kLockHolderShift;
  if (const Owner* alive = store_.owners().Find(holder)) {
    Describe(*alive, *info.mutable_holder());
  } else if (holder != 0) {
    info.mutable_holder()->set_id(holder);
    info.mutable_holder()->set_pid(state.notice(0).pid);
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
  if (next) response.set_next_page_token(response.names().rbegin()->name());
  return absl::OkStatus();
}

}  // namespace headfirst::server
