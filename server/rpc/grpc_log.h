#pragma once

namespace headfirst::server {

// Sends what gRPC logs to the daemon's log, at the debug level. Call it once.
void RedirectGrpcLog();

}  // namespace headfirst::server
