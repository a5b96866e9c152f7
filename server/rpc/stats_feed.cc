#include "server/rpc/stats_feed.h"

namespace headfirst::server {

void StatsFeed::AddTo(Routes& routes) {
  routes["/headfirst.v1.Allocator/WatchStats"] = {Route::Shape::kServerStream,
                                                  [this](Call& call) { Watch(call); }};
}

void StatsFeed::Watch(Call& call) {
  v1::WatchStatsRequest request;
  if (!call.Parse(request)) return;
  const std::chrono::milliseconds asked(request.interval_ms() == 0 ? 1000 : request.interval_ms());
  watchers_[&call] = {std::max(asked, kShortestInterval), std::chrono::steady_clock::now()};
  call.OnEnd([this, &call] { watchers_.erase(&call); });
  Send();
}

void StatsFeed::Send() {
  if (empty()) return;
  const auto now = std::chrono::steady_clock::now();
  v1::Stats stats;
  allocator_.GetStats({}, {}, stats).IgnoreError();
  for (auto& [call, watcher] : watchers_) {
    if (now < watcher.due || call->sending()) continue;
    watcher.due = std::max(watcher.due + watcher.interval, now);
    call->Reply(stats);
  }
}

}  // namespace headfirst::server
