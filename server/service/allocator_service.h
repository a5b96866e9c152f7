// headfirst.v1.Allocator: translates calls for the rules, and their answers back.
#pragma once

#include "server/rules/allocator.h"
#include "server/service/call.h"
#include "server/system/access.h"

namespace headfirst::server {

class AllocatorService {
 public:
  AllocatorService(Allocator& allocator, const Access& access)
      : allocator_(allocator), access_(access) {}

  void AddTo(Routes& routes);
  // The same by bare name, such as "Free".
  Routes Methods();

  // `open` gives an owner the token for a new lane. Without it, OpenLane is refused.
  using LaneOpener = std::function<absl::StatusOr<std::string>(uint64_t owner_id)>;
  void SetLaneOpener(LaneOpener open) { open_lane_ = std::move(open); }

 private:
  template <typename Rules, typename Request, typename Response>
  Route Unary(Rules& rules,
              absl::Status (Rules::*rule)(const Credentials&, const Request&, Response&));

  template <typename Rules, typename Request, typename Response>
  Route Unary(Rules& rules,
              Outcome (Rules::*rule)(const Credentials&, const Request&, Response&, Attempt));

  void Pipeline(Call& call);
  void OpenLane(Call& call);

  // Parses the request and checks the caller's secrets. On failure, finishes the call.
  std::optional<Credentials> Admit(Call& call, google::protobuf::MessageLite& request);

  Allocator& allocator_;
  const Access& access_;
  LaneOpener open_lane_;
  // Reused, so that a pipeline allocates no memory for them.
  v1::BatchRequest batch_request_;
  v1::BatchResponse batch_response_;
};

}  // namespace headfirst::server
