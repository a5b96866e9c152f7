// A command's calls to the daemon. It neither attaches nor maps the region, and so leaves no trace.
#pragma once

#include <memory>
#include <optional>
#include <string>

#include "client/cli/output.h"
#include "client/transport/connection.h"
#include "core/support/process_info.h"
#include "headfirst/v1/allocator.pb.h"

namespace headfirst::cli {

class Stub {
 public:
  static constexpr absl::Duration kTimeout = absl::Seconds(10);

  static absl::StatusOr<Stub> Open(const CommonOptions& common, absl::Duration timeout = kTimeout);

  // Makes later calls carry the admin token.
  absl::Status BecomeAdmin();

  template <typename Response>
  absl::StatusOr<Response> Call(const std::string& method, const internal::Message& request,
                                std::optional<absl::Duration> timeout = std::nullopt) {
    Response response;
    const absl::Status status =
        connection_->Call(method, metadata_, request, response,
                          internal::Deadline::After(timeout.value_or(timeout_)));
    if (!status.ok()) return status;
    return response;
  }

  internal::Connection& connection() { return *connection_; }
  absl::StatusOr<v1::Stats> Stats() { return Call<v1::Stats>("GetStats", v1::GetStatsRequest()); }
  absl::StatusOr<v1::GetLayoutResponse> Layout();
  absl::StatusOr<v1::ListNamesResponse> Names();

  // The owner's process, if it is visible from here.
  std::optional<ProcessInfo> ProcessOf(const v1::Owner& owner) const;

 private:
  absl::Duration timeout_;
  std::string directory_;
  std::unique_ptr<internal::Connection> connection_;
  internal::Metadata metadata_;
};

// Prints a message as one line of JSON, with the field names of the .proto file. Unlike protobuf's
// own JSON it shows zeros, and 64-bit numbers as numbers.
void PrintJson(const google::protobuf::Message& message);

// 1234 solver
std::string OwnerName(const v1::Owner& owner);
// The same for the owner of a row, or why it has none.
std::string HolderName(const v1::LayoutRow& row);

}  // namespace headfirst::cli
