#include "server/rpc/health.h"

#include "core/support/text.h"
#include "grpc/health/v1/health.pb.h"
#include "server/system/log.h"

namespace headfirst::server {
namespace {

using grpc::health::v1::HealthCheckRequest;
using grpc::health::v1::HealthCheckResponse;

bool IsOurs(const HealthCheckRequest& request) {
  return request.service().empty() || request.service() == "headfirst.v1.Allocator";
}

HealthCheckResponse Saying(HealthCheckResponse::ServingStatus status) {
  HealthCheckResponse response;
  response.set_status(status);
  return response;
}

HealthCheckResponse Saying(bool well) {
  return Saying(well ? HealthCheckResponse::SERVING : HealthCheckResponse::NOT_SERVING);
}

}  // namespace

void HealthService::AddTo(Routes& routes) {
  routes["/grpc.health.v1.Health/Check"] = {Route::Shape::kUnary, [this](Call& c) { Check(c); }};
  routes["/grpc.health.v1.Health/Watch"] = {Route::Shape::kServerStream,
                                            [this](Call& c) { Watch(c); }};
}

bool HealthService::Refresh() {
  if (const absl::Status health = check_(); health != health_) {
    health_ = health;
    Log(health.ok() ? Level::kInfo : Level::kError,
        health.ok() ? "healthy again" : "not healthy: ", health.message());
  }
  for (auto& [call, told] : watchers_) {
    if (told == health_.ok() || call->sending()) continue;
    told = health_.ok();
    call->Reply(Saying(told));
  }
  return health_.ok();
}

void HealthService::Check(Call& call) {
  HealthCheckRequest request;
  if (!call.Parse(request)) return;
  if (IsOurs(request)) return call.Reply(Saying(Refresh()));
  call.Finish(absl::NotFoundError("this daemon has no service " + Quoted(request.service())));
}

void HealthService::Watch(Call& call) {
  HealthCheckRequest request;
  if (!call.Parse(request)) return;
  if (!IsOurs(request)) return call.Reply(Saying(HealthCheckResponse::SERVICE_UNKNOWN));
  const bool well = Refresh();
  watchers_[&call] = well;
  call.OnEnd([this, &call] { watchers_.erase(&call); });
  call.Reply(Saying(well));
}

}  // namespace headfirst::server
