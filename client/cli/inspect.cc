#include "client/cli/inspect.h"

#include <absl/strings/match.h>
#include <absl/strings/str_cat.h>
#include <absl/strings/str_format.h>

#include "client/cli/stub.h"
#include "core/support/status_macros.h"
#include "core/support/text.h"
#include "grpc/health/v1/health.pb.h"
#include "headfirst/size.h"

namespace headfirst::cli {
namespace {

using absl::StrCat;

// Prints a reply as JSON, or else as `text` does.
template <typename Reply>
Outcome Show(const CommonOptions& common, const absl::StatusOr<Reply>& reply,
             void (*text)(const Reply&)) {
  if (!reply.ok()) return reply.status();
  common.json ? PrintJson(*reply) : text(*reply);
  return Exit::kYes;
}

void PrintLayout(const v1::GetLayoutResponse& layout) {
  Table table = {{"position", "offset", "left_offset", "free", "size", "owner"}};
  for (const v1::LayoutRow& row : layout.rows()) {
    table.push_back({StrCat(row.position()), StrCat(row.offset()), StrCat(row.left_offset()),
                     row.free() ? "yes" : "no", StrCat(row.size()), HolderName(row),
                     row.name().empty() ? "" : StrCat("published as ", Quoted(row.name())),
                     row.readers() == 0 ? "" : StrCat("open ", row.readers(), "x")});
  }
  PrintTable(table, "rrrlrlll");
  if (layout.version() == 0) std::fputs("(the heap changed while it was being read)\n", stderr);
}

void PrintOwners(const v1::ListOwnersResponse& list) {
  Table table = {{"id", "pid", "kind", "blocks", "bytes", "open", "label"}};
  for (const v1::OwnerUsage& usage : list.owners()) {
    const v1::Owner& owner = usage.owner();
    table.push_back({StrCat(owner.id()), StrCat(owner.pid()),
                     owner.attached() ? "attached" : "declared", StrCat(usage.blocks()),
                     StrCat(usage.bytes()), StrCat(usage.references()), owner.label()});
  }
  PrintTable(table, "rrlrrrl");
}

void PrintStats(const v1::Stats& stats) {
  using google::protobuf::FieldDescriptor;
  const google::protobuf::Reflection& read = *v1::Stats::GetReflection();
  Table table;
  for (int i = 0; i < v1::Stats::GetDescriptor()->field_count(); ++i) {
    const FieldDescriptor* field = v1::Stats::GetDescriptor()->field(i);
    if (field->cpp_type() == FieldDescriptor::CPPTYPE_STRING) {
      table.push_back({std::string(field->name()), read.GetString(stats, field)});
      continue;
    }
    const uint64_t value = field->cpp_type() == FieldDescriptor::CPPTYPE_UINT32
                               ? read.GetUInt32(stats, field)
                               : read.GetUInt64(stats, field);
    const bool large = absl::EndsWith(field->name(), "_bytes") && value >= 1024;
    table.push_back({std::string(field->name()), StrCat(value), large ? FormatSize(value) : ""});
  }
  PrintTable(table, "lrl");
}

void PrintDamage(const v1::VerifyResponse& verdict) {
  const auto name = [](const v1::Block& block) {
    return StrCat("the block at offset ", block.offset(), ", of ",
                  block.has_owner() ? "pid " + Printable(OwnerName(block.owner())) : "no owner");
  };
  for (const v1::Damage& damage : verdict.damaged()) {
    absl::PrintF(
        "the header at %d was overwritten, probably by %s%s\n", damage.position(),
        damage.has_block() ? "an overrun of " + name(damage.block()) : "a write to free space",
        damage.has_victim() ? "; it may have reached " + name(damage.victim()) : "");
  }
  absl::PrintF("%s: %d damaged headers\n", verdict.ok() ? "OK" : "DAMAGED",
               verdict.damaged_count());
}

}  // namespace

Outcome ShowLayout(const CommonOptions& common) {
  HF_ASSIGN_OR_RETURN(Stub stub, Stub::Open(common));
  return Show(common, stub.Layout(), PrintLayout);
}

Outcome ShowStats(const CommonOptions& common) {
  HF_ASSIGN_OR_RETURN(Stub stub, Stub::Open(common));
  return Show(common, stub.Stats(), PrintStats);
}

Outcome ShowOwners(const CommonOptions& common) {
  HF_ASSIGN_OR_RETURN(Stub stub, Stub::Open(common));
  return Show(common, stub.Call<v1::ListOwnersResponse>("ListOwners", v1::ListOwnersRequest()),
              PrintOwners);
}

Outcome Verify(const CommonOptions& common) {
  HF_ASSIGN_OR_RETURN(Stub stub, Stub::Open(common));
  const auto verdict = stub.Call<v1::VerifyResponse>("Verify", v1::VerifyRequest());
  HF_RETURN_IF_ERROR(Show(common, verdict, PrintDamage).status());
  return verdict->ok() ? Exit::kYes : Exit::kNo;
}

Outcome ShowHealth(const CommonOptions& common) {
  using Response = grpc::health::v1::HealthCheckResponse;
  HF_ASSIGN_OR_RETURN(Stub stub, Stub::Open(common));
  const auto health =
      stub.Call<Response>("/grpc.health.v1.Health/Check", grpc::health::v1::HealthCheckRequest());
  HF_RETURN_IF_ERROR(Show<Response>(common, health, [](const Response& response) {
                       absl::PrintF("%s\n", Response::ServingStatus_Name(response.status()));
                     }).status());
  if (health->status() == Response::SERVING) return Exit::kYes;
  std::fputs("headfirst: the daemon's log says what is wrong\n", stderr);
  return Exit::kNo;
}

}  // namespace headfirst::cli
