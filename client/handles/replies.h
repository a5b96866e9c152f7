// Between the API's messages and the library's types.
#pragma once

#include <vector>

#include <absl/functional/function_ref.h>
#include <absl/status/statusor.h>

#include "headfirst/inspection.h"
#include "headfirst/v1/allocator.pb.h"

namespace headfirst::internal {

Owner FromProto(const v1::Owner& owner);
LayoutRow FromProto(const v1::LayoutRow& row);
OwnerUsage FromProto(const v1::OwnerUsage& usage);
Stats FromProto(const v1::Stats& stats);
Damage FromProto(const v1::Damage& damage);

template <typename Item>
auto FromProto(const google::protobuf::RepeatedPtrField<Item>& items) {
  std::vector<decltype(FromProto(Item()))> converted;
  converted.reserve(items.size());
  for (const Item& item : items) converted.push_back(FromProto(item));
  return converted;
}

// Of a v1::FreeResult, for a block that was believed to be this client's.
absl::Status StatusOfFree(int result);

// A name that is not UTF-8 cannot be put in a message. The daemon checks the rest.
absl::Status CheckName(const std::string& name);

// All pages of the layout as one. Its version is 0 if the heap changed between them.
absl::StatusOr<v1::GetLayoutResponse> ReadLayout(
    absl::FunctionRef<absl::Status(const v1::GetLayoutRequest&, v1::GetLayoutResponse&)> get_page);

}  // namespace headfirst::internal
