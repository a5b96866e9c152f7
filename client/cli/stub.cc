#include "client/cli/stub.h"

#include <sys/stat.h>

#include <fstream>

#include <absl/strings/str_cat.h>
#include <nlohmann/json.hpp>

#include "client/handles/replies.h"
#include "core/support/directory.h"
#include "core/support/status_macros.h"

namespace headfirst::cli {
namespace {

using google::protobuf::FieldDescriptor;
using google::protobuf::Message;

Json ToJson(const Message& message);

Json ToJson(const Message& message, const FieldDescriptor* field) {
  const google::protobuf::Reflection& read = *message.GetReflection();
  switch (field->cpp_type()) {
    case FieldDescriptor::CPPTYPE_UINT64:
      return read.GetUInt64(message, field);
    case FieldDescriptor::CPPTYPE_UINT32:
      return read.GetUInt32(message, field);
    case FieldDescriptor::CPPTYPE_DOUBLE:
      return read.GetDouble(message, field);
    case FieldDescriptor::CPPTYPE_BOOL:
      return read.GetBool(message, field);
    case FieldDescriptor::CPPTYPE_ENUM: {
      const int number = read.GetEnumValue(message, field);
      const auto* known = field->enum_type()->FindValueByNumber(number);
      return known != nullptr ? Json(std::string(known->name())) : Json(number);
    }
    case FieldDescriptor::CPPTYPE_STRING:
      return read.GetString(message, field);
    default:  // The replies that commands print hold nothing else but messages.
      break;
  }
  if (!field->is_repeated()) {
    return read.HasField(message, field) ? ToJson(read.GetMessage(message, field)) : Json();
  }
  Json items = Json::array();
  for (int i = 0; i < read.FieldSize(message, field); ++i) {
    items.push_back(ToJson(read.GetRepeatedMessage(message, field, i)));
  }
  return items;
}

Json ToJson(const Message& message) {
  Json object = Json::object();
  for (int i = 0; i < message.GetDescriptor()->field_count(); ++i) {
    const FieldDescriptor* field = message.GetDescriptor()->field(i);
    object[std::string(field->name())] = ToJson(message, field);
  }
  return object;
}

}  // namespace

absl::StatusOr<Stub> Stub::Open(const CommonOptions& common, absl::Duration timeout) {
  Stub stub;
  stub.timeout_ = timeout;
  HF_ASSIGN_OR_RETURN(stub.directory_, ResolveDirectory(common.dir));
  HF_ASSIGN_OR_RETURN(stub.connection_, internal::Connection::Open(
                                            stub.directory_, internal::Deadline::After(timeout)));
  return stub;
}

absl::Status Stub::BecomeAdmin() {
  const std::string path = EntryPath(directory_, kAdminTokenEntry);
  std::string token;
  if (!(std::ifstream(path) >> token)) {
    return absl::PermissionDeniedError(
        absl::StrCat("this needs the admin token, and ", path,
                     " cannot be read: run the command as the daemon's user"));
  }
  metadata_.emplace_back("authorization", "Bearer " + token);
  return absl::OkStatus();
}

absl::StatusOr<v1::GetLayoutResponse> Stub::Layout() {
  return internal::ReadLayout<v1::GetLayoutRequest, v1::GetLayoutResponse>(
      [&](const auto& request, auto& page) -> absl::Status {
        HF_ASSIGN_OR_RETURN(page, Call<v1::GetLayoutResponse>("GetLayout", request));
        return absl::OkStatus();
      });
}

absl::StatusOr<v1::ListNamesResponse> Stub::Names() {
  v1::ListNamesResponse all;
  v1::ListNamesRequest request;
  do {
    HF_ASSIGN_OR_RETURN(auto page, Call<v1::ListNamesResponse>("ListNames", request));
    for (v1::NameInfo& info : *page.mutable_names()) *all.add_names() = std::move(info);
    if (page.has_simulation()) *all.mutable_simulation() = page.simulation();
    request.set_page_token(page.next_page_token());
  } while (!request.page_token().empty());
  return all;
}

std::optional<ProcessInfo> Stub::ProcessOf(const v1::Owner& owner) const {
  struct stat region = {};
  if (stat(EntryPath(directory_, kRegionEntry).c_str(), &region) != 0) return std::nullopt;
  return ReadOwnerProcess(owner.pid(), region.st_ino);
}

void PrintJson(const Message& message) { PrintJson(ToJson(message)); }

std::string OwnerName(const v1::Owner& owner) {
  return absl::StrCat(owner.pid(), owner.label().empty() ? "" : " ", owner.label());
}

std::string HolderName(const v1::LayoutRow& row) {
  if (row.has_owner()) return OwnerName(row.owner());
  return row.free() ? "-" : row.name().empty() ? "(freed, still open)" : "(kept)";
}

}  // namespace headfirst::cli
