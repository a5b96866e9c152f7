#include "server/service/allocator_service.h"

#include <absl/strings/numbers.h>

namespace headfirst::server {
namespace {

void Answer(Call& call, const absl::Status& status, const google::protobuf::MessageLite& response) {
  status.ok() ? call.Reply(response) : call.Finish(status);
}

}  // namespace

std::optional<Credentials> AllocatorService::Admit(Call& call,
                                                   google::protobuf::MessageLite& request) {
  if (!call.Parse(request)) return std::nullopt;
  Credentials credentials = {.admin = access_.IsAdmin(call.Header("authorization"))};
  if (const absl::string_view secret = call.Header(kOwnerHeader); !secret.empty()) {
    const absl::StatusOr<uint64_t> owner_id = allocator_.Authenticate(secret);
    if (!owner_id.ok()) {
      call.Finish(owner_id.status());
      return std::nullopt;
    }
    credentials.owner_id = *owner_id;
  }
  if (const absl::string_view ticket = call.Header(kTicketHeader);
      !ticket.empty() && !absl::SimpleAtoi(ticket, &credentials.ticket)) {
    call.Finish(absl::InvalidArgumentError("`headfirst-ticket` must be a whole number"));
    return std::nullopt;
  }
  return credentials;
}

template <typename Request, typename Response>
Route AllocatorService::Unary(absl::Status (Allocator::*rule)(const Credentials&, const Request&,
                                                              Response&)) {
  return {Route::Shape::kUnary, [this, rule](Call& call) {
            Request request;
            Response response;
            const std::optional<Credentials> credentials = Admit(call, request);
            if (!credentials) return;
            Answer(call, (allocator_.*rule)(*credentials, request, response), response);
            allocator_.ServeWaiters();
          }};
}

template <typename Request, typename Response>
Route AllocatorService::Unary(WaitId (Allocator::*rule)(const Credentials&, const Request&,
                                                        Allocator::Answer<Response>)) {
  return {Route::Shape::kUnary, [this, rule](Call& call) {
            Request request;
            const std::optional<Credentials> credentials = Admit(call, request);
            if (!credentials) return;
            const WaitId wait =
                (allocator_.*rule)(*credentials, request, std::bind_front(Answer, std::ref(call)));
            if (wait != 0) call.OnEnd([this, wait] { allocator_.CancelWait(wait); });
            allocator_.ServeWaiters();
          }};
}

void AllocatorService::Pipeline(Call& call) {
  const std::optional<Credentials> credentials = Admit(call, batch_request_);
  if (!credentials) return;
  const auto answer = [&call, quiet = batch_request_.quiet()](const auto& status,
                                                              const auto& response) {
    status.ok() && quiet ? call.Skip() : Answer(call, status, response);
  };
  const WaitId wait = allocator_.Batch(*credentials, batch_request_, answer);
  if (wait != 0) call.OnEnd([this, wait] { allocator_.CancelWait(wait); });
  allocator_.ServeWaiters();
}

void AllocatorService::AddTo(Routes& routes) {
  const std::string service = "/headfirst.v1.Allocator/";
  routes[service + "Allocate"] = Unary(&Allocator::Allocate);
  routes[service + "Free"] = Unary(&Allocator::Free);
  routes[service + "Resize"] = Unary(&Allocator::Resize);
  routes[service + "Batch"] = Unary(&Allocator::Batch);
  routes[service + "Pipeline"] = {Route::Shape::kTwoWayStream, [this](Call& c) { Pipeline(c); }};
  routes[service + "Verify"] = Unary(&Allocator::Verify);
  routes[service + "Attach"] = Unary(&Allocator::Attach);
  routes[service + "Detach"] = Unary(&Allocator::Detach);
  routes[service + "Transfer"] = Unary(&Allocator::Transfer);
  routes[service + "Publish"] = Unary(&Allocator::Publish);
  routes[service + "Unpublish"] = Unary(&Allocator::Unpublish);
  routes[service + "Open"] = Unary(&Allocator::Open);
  routes[service + "Close"] = Unary(&Allocator::Close);
  routes[service + "Lend"] = Unary(&Allocator::Lend);
  routes[service + "Borrow"] = Unary(&Allocator::Borrow);
  routes[service + "GetBlock"] = Unary(&Allocator::GetBlock);
  routes[service + "GetLayout"] = Unary(&Allocator::GetLayout);
  routes[service + "GetStats"] = Unary(&Allocator::GetStats);
  routes[service + "ListOwners"] = Unary(&Allocator::ListOwners);
  routes[service + "ReleaseOwner"] = Unary(&Allocator::ReleaseOwner);
}

}  // namespace headfirst::server
