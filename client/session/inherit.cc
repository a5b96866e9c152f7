// How a session goes on in a forked child, and how the child comes to hold what it inherits.
//
// A hold must begin before fork() returns, and end however early the child dies. So the parent
// attaches the child's session itself, with references to the blocks, and hands it the lock.
#include <pthread.h>
#include <unistd.h>

#include <cstdio>
#include <map>
#include <set>

#include "client/process/cancellation.h"
#include "client/session/session.h"
#include "core/support/mutex.h"
#include "core/support/status_macros.h"
#include "headfirst/internal/fork_hold.h"
#include "headfirst/wire/allocator.pb.h"

namespace headfirst::internal {
namespace {

using Family = std::pair<std::shared_ptr<Session>, std::shared_ptr<Session>>;  // Parent and child.

// For the next fork of this thread.
constinit thread_local std::vector<Family>* prepared = nullptr;

constinit Mutex mutex;
// The sessions whose options say `inherit`. Never destroyed.
constinit std::vector<std::weak_ptr<Session>>* inheriting ABSL_GUARDED_BY(mutex) = nullptr;

// Likewise.
constinit std::vector<std::weak_ptr<HeldAtFork>>* held_at_fork ABSL_GUARDED_BY(mutex) = nullptr;

using Wanted = std::vector<std::pair<std::shared_ptr<HeldAtFork>, const Grant*>>;

Wanted WantedByChild() {
  MutexLock lock(mutex);
  const auto all = held_at_fork ? *held_at_fork : std::vector<std::weak_ptr<HeldAtFork>>();
  lock.unlock();
  Wanted wanted;
  for (const auto& entry : all) {
    std::shared_ptr<HeldAtFork> held = entry.lock();
    if (const Grant* block = held ? held->WantedByChild() : nullptr)
      wanted.emplace_back(std::move(held), block);
  }
  return wanted;
}

// Those whose child holds something even if HoldForNextFork was not called.
std::vector<std::weak_ptr<Session>> InheritingSessions() {
  std::vector<std::weak_ptr<Session>> sessions;
  for (const auto& [held, block] : WantedByChild()) sessions.push_back(block->session);
  const MutexLock lock(mutex);
  if (inheriting != nullptr)
    sessions.insert(sessions.end(), inheriting->begin(), inheriting->end());
  return sessions;
}

bool IsPrepared(const std::shared_ptr<Session>& parent) {
  return prepared != nullptr && std::ranges::count(*prepared, parent, &Family::first) != 0;
}

absl::Status Prepare(Session& parent, std::vector<const Grant*> blocks) {
  Wanted wanted = WantedByChild();
  std::erase_if(wanted, [&](const auto& one) { return one.second->session.get() != &parent; });
  for (const auto& [held, block] : wanted) blocks.push_back(block);
  HF_ASSIGN_OR_RETURN(auto child, parent.AttachChild(blocks));
  for (const auto& [held, block] : wanted) held->OnChildAttached(child->owner().id);
  if (prepared == nullptr) prepared = new std::vector<Family>;
  prepared->emplace_back(parent.shared_from_this(), std::move(child));
  return absl::OkStatus();
}

void BeforeFork() ABSL_EXCLUSIVE_LOCK_FUNCTION(mutex) {
  const NoCancellation no_cancellation;
  std::set<const Session*> tried;
  for (const auto& entry : InheritingSessions()) {
    const std::shared_ptr<Session> session = entry.lock();
    if (session == nullptr || session->inherited() || IsPrepared(session)) continue;
    if (!tried.insert(session.get()).second) continue;
    // fork() cannot be made to fail, and this must not pass in silence.
    if (const absl::Status held = Prepare(*session, {}); !held.ok()) {
      std::fprintf(stderr, "headfirst: the forked child does not hold the blocks it inherits: %s\n",
                   std::string(held.message()).c_str());
    }
  }
  if (prepared != nullptr) {
    for (const auto& [parent, child] : *prepared) child->lock().PassToChild();
  }
  mutex.lock();
}

void InParent() ABSL_UNLOCK_FUNCTION(mutex) {
  mutex.unlock();
  CancelHoldForNextFork();
}

void InChild() ABSL_UNLOCK_FUNCTION(mutex) {
  mutex.unlock();
  const std::unique_ptr<std::vector<Family>> families(std::exchange(prepared, nullptr));
  if (families == nullptr) return;
  for (auto& [parent, child] : *families) parent->PassOn(std::move(child));
}

[[gnu::constructor(kAfterForkHandlers)]] void InstallHandlers() {
  pthread_atfork(BeforeFork, InParent, InChild);
}

}  // namespace

absl::Status HoldForNextFork(std::span<const Grant* const> blocks) {
  CancelHoldForNextFork();
  std::map<Session*, std::vector<const Grant*>> by_session;
  for (const Grant* block : blocks) {
    if (block->session == nullptr || block->session->options().inherit) continue;
    HF_ASSIGN_OR_RETURN(Session * session, block->session->Current());
    by_session[session].push_back(block);
  }
  for (const auto& [session, its_blocks] : by_session) {
    if (absl::Status held = Prepare(*session, its_blocks); !held.ok()) {
      CancelHoldForNextFork();
      return held;
    }
  }
  return absl::OkStatus();
}

void CancelHoldForNextFork() { delete std::exchange(prepared, nullptr); }

void HoldAtEveryFork(std::weak_ptr<HeldAtFork> held) {
  const MutexLock lock(mutex);
  if (held_at_fork == nullptr) held_at_fork = new std::vector<std::weak_ptr<HeldAtFork>>;
  std::erase_if(*held_at_fork, [](const auto& entry) { return entry.expired(); });
  held_at_fork->push_back(std::move(held));
}

void Session::WatchForks() {
  if (!options_.inherit) return;
  const MutexLock lock(mutex);
  if (inheriting == nullptr) inheriting = new std::vector<std::weak_ptr<Session>>;
  std::erase_if(*inheriting, [](const auto& session) { return session.expired(); });
  inheriting->push_back(weak_from_this());
}

// If an answer is lost, the next attempt drops its lock, which ends any owner that it made.
absl::StatusOr<std::shared_ptr<Session>> Session::AttachChild(
    std::span<const Grant* const> blocks) {
  const std::shared_ptr<Session> child(new Session(options_), Delete);
  child->mapping_ = mapping_;
  child->hold_ticket_ = next_ticket_++;
  wire::AttachRequest request;
  wire::AttachResponse response;
  request.set_label(owner_.label);
  wire::Inheritance& inheritance = *request.mutable_inheritance();
  inheritance.set_ticket(child->hold_ticket_);
  inheritance.set_everything(options_.inherit);
  for (const Grant* block : blocks) {
    inheritance.add_offsets(block->offset);
    inheritance.add_ids(block->id);
  }
  const Deadline deadline = Deadline::After(options_.timeout);
  // The forking thread may hold a lock, such as Python's, that a thread in the middle of a call
  // needs. Then this call gets a spare transport.
  const absl::Status status = Retry(deadline, [&]() -> absl::Status {
    HF_ASSIGN_OR_RETURN(child->lock_, OwnerLock::Take(options_.dir));
    request.set_lock_file(child->lock_.name());
    return CallOnce("Attach", request, response, deadline);
  });
  if (!status.ok()) return status;
  child->Accept(response);
  child->state_ = State::kAwaitingFork;
  return child;
}

void Session::PassOn(std::shared_ptr<Session> child) {
  child->generation_ = ForkGeneration();
  child->state_ = State::kWithoutPid;
  child->next_ticket_ = next_ticket_.load();
  child->WatchForks();
  // A hold on chosen blocks lasts until the child ends: their handles may be of any ancestor.
  owned_ticket_ = options_.inherit ? child->hold_ticket_ : 0;
  successor_.Set(std::move(child));
}

void Session::CloseInherited(const Deferred& entry) {
  if (owned_ticket_ == 0) return;
  for (const auto* next = successor_.get(); next != nullptr; next = (*next)->successor_.get()) {
    if ((*next)->inherited()) continue;
    (*next)->Defer({entry.offset, entry.id, entry.ticket ? entry.ticket : owned_ticket_});
  }
}

absl::StatusOr<Session*> Session::CurrentInChild() {
  const std::shared_ptr<Session>* successor = successor_.get();
  if (successor == nullptr) {
    ClientOptions options = options_;
    options.wait_for_daemon = options.timeout;  // It may be restarting.
    HF_ASSIGN_OR_RETURN(auto session, Attach(options, mapping_));
    session->next_ticket_ = next_ticket_.load();  // None is one that an inherited handle has.
    successor = successor_.Set(std::move(session));
  }
  Session& next = **successor;
  if (next.inherited()) return next.CurrentInChild();
  if (next.state_ == State::kWithoutPid) HF_RETURN_IF_ERROR(next.TellPid());
  return &next;
}

absl::Status Session::TellPid() {
  const NoCancellation no_cancellation;
  HF_ASSIGN_OR_RETURN(const CallLock changing, LockChanges(DeadlineAfter(options_.timeout)));
  if (state_ != State::kWithoutPid) return absl::OkStatus();
  const PrivateFd pid_shown = lock_.ShowPid();
  wire::AttachRequest request;
  wire::AttachResponse response;
  request.set_lock_file(lock_.name());
  request.set_pid(getpid());
  HF_RETURN_IF_ERROR(Call("Attach", request, response).status());
  owner_.pid = response.owner().pid();
  state_ = State::kAttached;
  return absl::OkStatus();
}

}  // namespace headfirst::internal
