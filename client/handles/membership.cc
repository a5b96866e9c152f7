#include "client/handles/membership.h"

#include <bit>

#include "client/handles/replies.h"
#include "client/handles/threads.h"
#include "core/support/kernel.h"
#include "core/support/status_macros.h"
#include "headfirst/client.h"

namespace headfirst {
namespace internal {

absl::StatusOr<std::shared_ptr<Membership>> Membership::Join(Session& session, Kind kind,
                                                             const std::string& name, uint32_t size,
                                                             uint32_t max_deliveries) {
  HF_RETURN_IF_ERROR(CheckName(name));
  wire::JoinRequest request;
  wire::JoinResponse response;
  request.set_name(name);
  request.set_kind(kind == Kind::kBarrier ? wire::BARRIER
                   : kind == Kind::kLock  ? wire::LOCK
                                          : wire::QUEUE);
  kind == Kind::kBarrier ? request.set_parties(size) : request.set_maxsize(size);
  request.set_max_deliveries(max_deliveries);
  HF_ASSIGN_OR_RETURN(const Answer answer, session.Call("Join", request, response, {Ticket::kNew}));
  const wire::Block& block = response.block();
  HF_ASSIGN_OR_RETURN(Grant grant,
                      session.GrantExisting(block.offset(), block.size(), block.id(), block.size(),
                                            answer.ticket, /*readonly=*/false));
  std::shared_ptr<Membership> member(new Membership(kind, name, size, Block(std::move(grant)),
                                                    static_cast<uint16_t>(response.breaks())));
  member->max_deliveries_ = max_deliveries;
  return member;
}

Membership::Membership(Kind kind, std::string name, uint32_t size, Block block, uint16_t breaks)
    : owner_id_(block.grant().session->owner().id),
      state_({block.data(), block.size()},
             kind == Kind::kBarrier ? sync::State::kBarrierNotices : sync::State::kLockNotices),
      kind_(kind),
      name_(std::move(name)),
      size_(size),
      block_(std::move(block)),
      first_break_(breaks) {
  if (kind == Kind::kQueue) return;
  if (sync::Seat* seat = state().SeatOf(owner_id_)) seat_ = seat;
  if (kind == Kind::kBarrier) seat_->NoteOpening(state_.barrier().rounds);
  if (kind == Kind::kLock) WatchThreads(state_, block_.grant().session->owner());
}

// If the process ended before the daemon had read the close, the others would be told of a death.
Membership::~Membership() {
  successor_.Reset();
  if (kind_ == Kind::kQueue || block_.inherited()) return;
  if (kind_ == Kind::kLock) StopWatchingThreads(state_);
  const std::shared_ptr<Session> session = block_.grant().session;
  block_ = Block();
  session->FlushBriefly();
}

absl::StatusOr<Membership*> Membership::CurrentInChild(const std::shared_ptr<Membership>& handle) {
  if (handle == nullptr) return absl::FailedPreconditionError("the handle is empty");
  const std::shared_ptr<Membership>* successor = handle->successor_.get();
  if (successor == nullptr) {
    HF_ASSIGN_OR_RETURN(Session * session, handle->session().Current());
    // A barrier may have been resized since, or have gone with the parent.
    auto joined =
        Join(*session, handle->kind_, handle->name_,
             handle->kind_ == Kind::kBarrier ? 0 : handle->size_, handle->max_deliveries_);
    if (absl::IsNotFound(joined.status()))
      joined = Join(*session, handle->kind_, handle->name_, handle->size_);
    HF_RETURN_IF_ERROR(joined.status());
    successor = handle->successor_.Set(*std::move(joined));
  }
  return Current(*successor);
}

absl::StatusOr<Membership*> Membership::CurrentInChild(const std::shared_ptr<Membership>& handle,
                                                       absl::Duration& timeout) {
  if (const auto* joined = handle ? handle->successor_.get() : nullptr)
    return Current(*joined, timeout);
  const TimeLimit limit(timeout);
  absl::StatusOr<Membership*> successor = CurrentInChild(handle);
  timeout = limit.left();
  return successor;
}

Membership::Waiter& Membership::ThisWaiter() {
  const MutexLock lock(mutex_);
  if (const auto known = waiters_.find(ThreadNumber()); known != waiters_.end())
    return known->second;
  // A program may start a thread for each wait.
  if (std::has_single_bit(waiters_.size()))
    std::erase_if(waiters_,
                  [](const auto& entry) { return !kernel::HasThread(entry.second.kernel_id); });
  return waiters_[ThreadNumber()] = {kernel::ThreadId(), first_break_};
}

void Membership::NoteTold(uint16_t number) {
  const size_t others = state_.CountParties(/*leaving=*/owner_id_) + 1;  // With the one that went.
  const MutexLock lock(mutex_);
  // The numbers wrap around, so they are compared by how far they are behind the newest.
  const auto age = [now = state_.barrier().breaks](uint16_t any) {
    return static_cast<uint16_t>(now - any);
  };
  if (age(number) > age(first_break_)) return;
  if (++threads_told_[number] + others < state_.barrier().parties) return;
  first_break_ = number + 1;
  std::erase_if(threads_told_, [&](const auto& told) { return age(told.first) >= age(number); });
}

}  // namespace internal

using internal::Membership;

absl::StatusOr<Barrier> Client::Barrier(const std::string& name, uint32_t parties) const {
  HF_ASSIGN_OR_RETURN(internal::Session * session, session_->Current());
  HF_ASSIGN_OR_RETURN(auto member,
                      Membership::Join(*session, Membership::Kind::kBarrier, name, parties));
  return headfirst::Barrier(std::move(member));
}

absl::StatusOr<Lock> Client::Lock(const std::string& name) const {
  HF_ASSIGN_OR_RETURN(internal::Session * session, session_->Current());
  HF_ASSIGN_OR_RETURN(auto member, Membership::Join(*session, Membership::Kind::kLock, name, 0));
  return headfirst::Lock(std::move(member));
}

absl::StatusOr<Queue> Client::Queue(const std::string& name, uint32_t maxsize) const {
  return Queue(name, QueueOptions{maxsize});
}

absl::StatusOr<Queue> Client::Queue(const std::string& name, const QueueOptions& options) const {
  HF_ASSIGN_OR_RETURN(internal::Session * session, session_->Current());
  HF_ASSIGN_OR_RETURN(auto member, Membership::Join(*session, Membership::Kind::kQueue, name,
                                                    options.maxsize, options.max_deliveries));
  return headfirst::Queue(std::move(member));
}

}  // namespace headfirst
