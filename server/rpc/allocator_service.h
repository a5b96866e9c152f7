// headfirst.v1.Allocator: translates calls for the rules, and their answers back.
#pragma once

#include "server/access.h"
#include "server/allocator.h"
#include "server/rpc/call.h"

namespace headfirst::server {

class AllocatorService {
 public:
  AllocatorService(Allocator& allocator, const Access& access)
      : allocator_(allocator), access_(access) {}

  void AddTo(Routes& routes);

 private:
  template <typename Request, typename Response>
  using Rule = absl::Status (Allocator::*)(const Credentials&, const Request&, Response&);

  template <typename Request, typename Response>
  Route Unary(Rule<Request, Response> rule);

  Credentials CredentialsOf(const Call& call) const;

  Allocator& allocator_;
  const Access& access_;
};

}  // namespace headfirst::server
