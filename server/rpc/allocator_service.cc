#include "server/rpc/allocator_service.h"

namespace headfirst::server {

Credentials AllocatorService::CredentialsOf(const Call& call) const {
  return {.admin = access_.IsAdmin(call.Header("authorization"))};
}

template <typename Request, typename Response>
Route AllocatorService::Unary(Rule<Request, Response> rule) {
  return {Route::Shape::kUnary, [this, rule](Call& call) {
            Request request;
            Response response;
            if (!call.Parse(request)) return;
            const absl::Status status = (allocator_.*rule)(CredentialsOf(call), request, response);
            status.ok() ? call.Reply(response) : call.Finish(status);
          }};
}

void AllocatorService::AddTo(Routes& routes) {
  const std::string service = "/headfirst.v1.Allocator/";
  routes[service + "Allocate"] = Unary(&Allocator::Allocate);
  routes[service + "Free"] = Unary(&Allocator::Free);
  routes[service + "GetLayout"] = Unary(&Allocator::GetLayout);
  routes[service + "GetStats"] = Unary(&Allocator::GetStats);
}

}  // namespace headfirst::server
