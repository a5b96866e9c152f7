// gRPC moved to Abseil's logging in 1.65, and dropped its own hook in 1.67.
#include "server/rpc/grpc_log.h"

#include "server/system/log.h"

#ifdef HEADFIRST_GRPC_LOGS_THROUGH_ABSEIL
#include <absl/log/globals.h>
#include <absl/log/initialize.h>
#include <absl/log/log_sink_registry.h>
#else
#include <grpc/support/log.h>
#endif

namespace headfirst::server {

void RedirectGrpcLog() {
#ifdef HEADFIRST_GRPC_LOGS_THROUGH_ABSEIL
  struct Sink : absl::LogSink {
    void Send(const absl::LogEntry& entry) override {
      Log(Level::kDebug, "gRPC: ", entry.text_message());
    }
  };
  absl::InitializeLog();
  absl::SetStderrThreshold(absl::LogSeverityAtLeast::kFatal);
  absl::AddLogSink(new Sink);  // gRPC's threads may log until the process ends.
#else
  gpr_set_log_function(
      [](gpr_log_func_args* args) { Log(Level::kDebug, "gRPC: ", args->message); });
#endif
}

}  // namespace headfirst::server
