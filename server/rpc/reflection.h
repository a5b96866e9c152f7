// Server reflection. gRPC's own would run on threads of its own, outside the token check.
#pragma once

#include "server/service/call.h"

namespace headfirst::server {

// Adds both versions of the service. It lists the services that `routes` already has.
void AddReflection(Routes& routes);

}  // namespace headfirst::server
