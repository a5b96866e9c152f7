#include "server/service/allocator_service.h"

#include <absl/strings/numbers.h>

#include "core/support/lane.h"
#include "server/rules/describe.h"

namespace headfirst::server {
namespace {

void Respond(Call& call, const absl::Status& status,
             const google::protobuf::MessageLite& response) {
  status.ok() ? call.Reply(response) : call.Finish(status);
}

}  // namespace

std::optional<Credentials> AllocatorService::Admit(Call& call,
                                                   google::protobuf::MessageLite& request) {
  if (!call.Parse(request)) return std::nullopt;
  if (const std::optional<Credentials> given = call.credentials()) {
    if (allocator_.IsAttached(given->owner_id)) return given;
    call.Finish(UnknownOwner());
    return std::nullopt;
  }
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

template <typename Rules, typename Request, typename Response>
Route AllocatorService::Unary(Rules& rules,
                              absl::Status (Rules::*rule)(const Credentials&, const Request&,
                                                          Response&)) {
  return {Route::Shape::kUnary, [this, &rules, rule](Call& call) {
            Request request;
            Response response;
            const std::optional<Credentials> credentials = Admit(call, request);
            if (!credentials) return;
            allocator_.PrepareFor(request);
            Respond(call, (rules.*rule)(*credentials, request, response), response);
            allocator_.ServeWaiters();
          }};
}

template <typename Rules, typename Request, typename Response>
Route AllocatorService::Unary(Rules& rules,
                              Outcome (Rules::*rule)(const Credentials&, const Request&, Response&,
                                                     Attempt)) {
  return {Route::Shape::kUnary, [this, &rules, rule](Call& call) {
            Request request;
            Response response;
            const std::optional<Credentials> credentials = Admit(call, request);
            if (!credentials) return;
            allocator_.PrepareFor(request);
            const WaitId wait = allocator_.Call(rules, rule, *credentials, request, response,
                                                std::bind_front(Respond, std::ref(call)));
            if (wait != 0) call.OnEnd([this, wait] { allocator_.CancelWait(wait); });
            allocator_.ServeWaiters();
          }};
}

void AllocatorService::Pipeline(Call& call) {
  const std::optional<Credentials> credentials = Admit(call, batch_request_);
  if (!credentials) return;
  const auto answer = [&call, quiet = batch_request_.quiet()](const auto& status,
                                                              const auto& response) {
    status.ok() && quiet ? call.Skip() : Respond(call, status, response);
  };
  batch_response_.Clear();
  const WaitId wait = allocator_.Call(allocator_, &Allocator::Batch, *credentials, batch_request_,
                                      batch_response_, answer);
  if (wait != 0) call.OnEnd([this, wait] { allocator_.CancelWait(wait); });
  allocator_.ServeWaiters();
}

void AllocatorService::OpenLane(Call& call) {
  v1::OpenLaneRequest request;
  const std::optional<Credentials> credentials = Admit(call, request);
  if (!credentials) return;
  if (credentials->owner_id == 0) {
    return call.Finish(
        absl::UnauthenticatedError("OpenLane needs the secret from Attach in `headfirst-owner`"));
  }
  if (!open_lane_) {
    return call.Finish(
        absl::FailedPreconditionError("the daemon runs with --no-lanes: use the socket"));
  }
  const absl::StatusOr<std::string> token = open_lane_(credentials->owner_id);
  v1::OpenLaneResponse response;
  response.set_token(token.value_or(""));
  response.set_format_version(lane::kFormatVersion);
  Respond(call, token.status(), response);
}

void AllocatorService::AddTo(Routes& routes) {
  for (auto& [name, route] : Methods())
    routes["/headfirst.v1.Allocator/" + name] = std::move(route);
}

Routes AllocatorService::Methods() {
  Routes routes;
  routes["OpenLane"] = {Route::Shape::kUnary, [this](Call& c) { OpenLane(c); }};
  routes["Allocate"] = Unary(allocator_, &Allocator::Allocate);
  routes["Free"] = Unary(allocator_, &Allocator::Free);
  routes["Resize"] = Unary(allocator_, &Allocator::Resize);
  routes["Batch"] = Unary(allocator_, &Allocator::Batch);
  routes["Pipeline"] = {Route::Shape::kTwoWayStream, [this](Call& c) { Pipeline(c); }};
  routes["Verify"] = Unary(allocator_, &Allocator::Verify);
  routes["Attach"] = Unary(allocator_, &Allocator::Attach);
  routes["Detach"] = Unary(allocator_, &Allocator::Detach);
  routes["Transfer"] = Unary(allocator_, &Allocator::Transfer);
  routes["Publish"] = Unary(allocator_, &Allocator::Publish);
  routes["Unpublish"] = Unary(allocator_, &Allocator::Unpublish);
  routes["Open"] = Unary(allocator_, &Allocator::Open);
  routes["Close"] = Unary(allocator_, &Allocator::Close);
  routes["Lend"] = Unary(allocator_, &Allocator::Lend);
  routes["Borrow"] = Unary(allocator_, &Allocator::Borrow);
  routes["Join"] = Unary(allocator_, &Allocator::Join);
  routes["Put"] = Unary(allocator_.queues(), &QueueRules::Put);
  routes["Get"] = Unary(allocator_.queues(), &QueueRules::Get);
  routes["Ack"] = Unary(allocator_.queues(), &QueueRules::Ack);
  routes["GetQueue"] = Unary(allocator_.queues(), &QueueRules::GetQueue);
  routes["ListNames"] = Unary(allocator_, &Allocator::ListNames);
  routes["GetBlock"] = Unary(allocator_, &Allocator::GetBlock);
  routes["GetLayout"] = Unary(allocator_, &Allocator::GetLayout);
  routes["GetStats"] = Unary(allocator_, &Allocator::GetStats);
  routes["ListOwners"] = Unary(allocator_, &Allocator::ListOwners);
  routes["ReleaseOwner"] = Unary(allocator_, &Allocator::ReleaseOwner);
  routes["MarkPreempted"] = Unary(allocator_, &Allocator::MarkPreempted);
  return routes;
}

}  // namespace headfirst::server
