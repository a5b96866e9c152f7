#include "server/rpc/reflection.h"

#include <set>

#include <absl/strings/str_cat.h>
#include <google/protobuf/descriptor.pb.h>

#include "core/support/text.h"
#include "grpc/reflection/v1alpha/reflection.pb.h"

namespace headfirst::server {
namespace {

namespace protobuf = google::protobuf;
using Request = grpc::reflection::v1alpha::ServerReflectionRequest;
using Response = grpc::reflection::v1alpha::ServerReflectionResponse;

void AddWithImports(const protobuf::FileDescriptor& file, Response& response) {
  protobuf::FileDescriptorProto proto;
  file.CopyTo(&proto);
  file.CopyJsonNameTo(&proto);
  response.mutable_file_descriptor_response()->add_file_descriptor_proto(proto.SerializeAsString());
  for (int i = 0; i < file.dependency_count(); ++i) AddWithImports(*file.dependency(i), response);
}

void AnswerWith(const protobuf::FileDescriptor* file, const std::string& asked,
                Response& response) {
  if (file != nullptr) return AddWithImports(*file, response);
  response.mutable_error_response()->set_error_code(static_cast<int>(absl::StatusCode::kNotFound));
  response.mutable_error_response()->set_error_message("this daemon has no " + Quoted(asked));
}

Response Answer(const Request& request, const std::set<std::string>& services) {
  const protobuf::DescriptorPool& pool = *protobuf::DescriptorPool::generated_pool();
  Response response;
  *response.mutable_original_request() = request;
  if (request.has_list_services()) {
    for (const std::string& name : services) {
      response.mutable_list_services_response()->add_service()->set_name(name);
    }
  } else if (request.has_file_by_filename()) {
    const std::string& name = request.file_by_filename();
    AnswerWith(pool.FindFileByName(name), name, response);
  } else if (request.has_file_containing_symbol()) {
    const std::string& symbol = request.file_containing_symbol();
    const protobuf::FileDescriptor* file = pool.FindFileContainingSymbol(symbol);
    // Until a file is loaded, the pool knows its services but not their methods.
    if (file == nullptr && pool.FindFileContainingSymbol(symbol.substr(0, symbol.rfind('.'))))
      file = pool.FindFileContainingSymbol(symbol);
    AnswerWith(file, symbol, response);
  } else if (request.has_all_extension_numbers_of_type()) {
    response.mutable_all_extension_numbers_response()->set_base_type_name(
        request.all_extension_numbers_of_type());
  } else {
    AnswerWith(nullptr, "extension", response);
  }
  return response;
}

}  // namespace

void AddReflection(Routes& routes) {
  std::set<std::string> services = {"grpc.reflection.v1alpha.ServerReflection"};
  for (const auto& [path, route] : routes) services.insert(path.substr(1, path.rfind('/') - 1));
  const auto handle = [services](Call& call) {
    if (Request request; call.Parse(request)) call.Reply(Answer(request, services));
  };
  // The two versions differ in name only.
  for (const char* version : {"v1", "v1alpha"}) {
    routes[absl::StrCat("/grpc.reflection.", version, ".ServerReflection/ServerReflectionInfo")] = {
        Route::Shape::kTwoWayStream, handle};
  }
}

}  // namespace headfirst::server
