#include "server/rules/waiting_room.h"

#include <absl/strings/str_cat.h>

#include "headfirst/limits.h"

namespace headfirst::server {

WaitId WaitingRoom::Add(Waiter waiter) {
  if (size() >= kMaxWaitingCalls) {
    waiter.fail(absl::ResourceExhaustedError(absl::StrCat(
        "the limit of ", kMaxWaitingCalls, " waiting calls is reached: try again later")));
    return 0;
  }
  const WaitId id = next_id_++;
  by_awaited_.emplace(waiter.awaited, id);
  by_owner_.emplace(waiter.owner_id, id);
  waiters_.emplace(id, std::move(waiter));
  return id;
}

void WaitingRoom::Cancel(WaitId id) {
  Remove(id);
  any_left_ = true;
}

void WaitingRoom::Remove(WaitId id) {
  const auto found = waiters_.find(id);
  if (found == waiters_.end()) return;
  by_awaited_.erase({found->second.awaited, id});
  by_owner_.erase({found->second.owner_id, id});
  waiters_.erase(found);
}

bool WaitingRoom::Any(const Awaited& awaited) const {
  const auto first = by_awaited_.lower_bound({awaited, 0});
  return first != by_awaited_.end() && first->first == awaited;
}

std::optional<Wait> WaitingRoom::Retry(WaitId id) {
  const auto found = waiters_.find(id);
  std::optional<Wait> wait = found == waiters_.end() ? std::nullopt : found->second.retry();
  if (!wait) Remove(id);
  return wait;
}

void WaitingRoom::Serve(const Awaited& awaited) {
  for (auto next = by_awaited_.lower_bound({awaited, 0});
       next != by_awaited_.end() && next->first == awaited;) {
    const std::optional<Wait> wait = Retry((next++)->second);
    if (wait && !wait->others_may_pass) return;
  }
}

void WaitingRoom::ServeAll(Awaited::Kind kind) {
  for (auto next = by_awaited_.lower_bound({{kind}, 0});
       next != by_awaited_.end() && next->first.kind == kind;) {
    const Awaited awaited = next->first;
    Serve(awaited);
    next = by_awaited_.upper_bound({awaited, UINT64_MAX});
  }
}

std::vector<uint64_t> WaitingRoom::OwnersAwaiting(const Awaited& awaited) const {
  std::vector<uint64_t> ids;
  for (auto next = by_awaited_.lower_bound({awaited, 0});
       next != by_awaited_.end() && next->first == awaited; ++next) {
    if (const uint64_t id = waiters_.at(next->second).owner_id) ids.push_back(id);
  }
  return ids;
}

void WaitingRoom::FailOwner(uint64_t owner_id, const absl::Status& status) {
  for (auto next = by_owner_.lower_bound({owner_id, 0});
       next != by_owner_.end() && next->first == owner_id;) {
    const WaitId id = (next++)->second;
    waiters_.at(id).fail(status);
    Cancel(id);
  }
}

}  // namespace headfirst::server
