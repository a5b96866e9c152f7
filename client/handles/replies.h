// Between the API's messages and the library's types.
#pragma once

#include <vector>

#include <absl/functional/function_ref.h>
#include <absl/status/statusor.h>

#include "core/support/status_macros.h"
#include "headfirst/inspection.h"
#include "headfirst/wire/allocator.pb.h"

namespace headfirst::internal {

Owner FromProto(const wire::Owner& owner);
LayoutRow FromProto(const wire::LayoutRow& row);
OwnerUsage FromProto(const wire::OwnerUsage& usage);
Stats FromProto(const wire::Stats& stats);
Damage FromProto(const wire::Damage& damage);

template <typename Item>
auto FromProto(const google::protobuf::RepeatedPtrField<Item>& items) {
  std::vector<decltype(FromProto(Item()))> converted;
  converted.reserve(items.size());
  for (const Item& item : items) converted.push_back(FromProto(item));
  return converted;
}

// Of a wire::FreeResult, for a block that was believed to be this client's.
absl::Status StatusOfFree(int result);

// A name that is not UTF-8 cannot be put in a message. The daemon checks the rest.
absl::Status CheckName(const std::string& name);

// All pages of the layout as one. Its version is 0 if the heap changed between them.
template <typename Request, typename Page>
absl::StatusOr<Page> ReadLayout(absl::FunctionRef<absl::Status(const Request&, Page&)> get_page) {
  Request request;
  Page whole;
  HF_RETURN_IF_ERROR(get_page(request, whole));
  while (!whole.next_page_token().empty()) {
    Page page;
    request.set_page_token(whole.next_page_token());
    HF_RETURN_IF_ERROR(get_page(request, page));
    whole.mutable_rows()->MergeFrom(page.rows());
    whole.set_next_page_token(page.next_page_token());
    if (page.version() != whole.version()) whole.set_version(0);
  }
  return whole;
}

}  // namespace headfirst::internal
