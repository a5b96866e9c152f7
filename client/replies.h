// From the daemon's replies to the library's types.
#pragma once

#include <absl/functional/function_ref.h>
#include <absl/status/statusor.h>

#include "headfirst/inspection.h"
#include "headfirst/v1/allocator.pb.h"

namespace headfirst::internal {

Owner FromProto(const v1::Owner& owner);
LayoutRow FromProto(const v1::LayoutRow& row);
Stats FromProto(const v1::Stats& stats);

// All pages of the layout as one. Its version is 0 if the heap changed between them.
absl::StatusOr<v1::GetLayoutResponse> ReadLayout(
    absl::FunctionRef<absl::Status(const v1::GetLayoutRequest&, v1::GetLayoutResponse&)> get_page);

}  // namespace headfirst::internal
