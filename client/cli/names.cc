#include "client/cli/names.h"

#include <unistd.h>

#include <absl/strings/ascii.h>
#include <absl/strings/str_cat.h>
#include <absl/strings/str_format.h>
#include <absl/strings/str_join.h>

#include "client/cli/stub.h"
#include "core/support/status_macros.h"
#include "core/support/text.h"

namespace headfirst::cli {
namespace {

using absl::StrCat;

std::string NameAndState(const Stub& stub, const v1::Owner& owner) {
  const std::optional<ProcessInfo> process = stub.ProcessOf(owner);
  return OwnerName(owner) + (process && process->stopped ? " (stopped)" : "");
}

std::string StateOf(const v1::PipeEnd& end) {
  if (!end.has_owner()) return end.gone() ? "unused (gone)" : "unused";
  // Only the id is known of an owner that has ended.
  const v1::Owner& owner = end.owner();
  return StrCat(
      owner.pid() != 0 ? OwnerName(owner) : StrCat("owner ", owner.id()),
      end.gone() ? " (gone)" : "",
      end.unread_bytes() == 0 ? "" : StrCat(" sent ", end.unread_bytes(), " unread bytes"));
}

std::string StateOf(const Stub& stub, const v1::NameInfo& info) {
  switch (info.kind()) {
    case v1::BARRIER:
      if (const std::string missing = DescribeMissing(stub, info); !missing.empty())
        return StrCat("parties ", info.parties(), ", missing ", missing);
      return StrCat("parties ", info.parties());
    case v1::LOCK:
      if (!info.has_holder()) return "free";
      return StrCat("held by ", OwnerName(info.holder()),
                    info.holder().attached() ? "" : " (gone)");
    case v1::QUEUE:
      return StrCat(
          "messages ", info.messages(), info.maxsize() == 0 ? "" : StrCat(" of ", info.maxsize()),
          ", jobs ", info.jobs(),
          info.max_deliveries() == 0 ? "" : StrCat(", max deliveries ", info.max_deliveries()));
    case v1::PIPE:
      return absl::StrJoin(info.ends(), ", ", [](std::string* text, const v1::PipeEnd& end) {
        *text += StateOf(end);
      });
    default:
      return StrCat(info.block().size(), " bytes, ",
                    info.block().has_owner() ? "of " + OwnerName(info.block().owner()) : "kept",
                    info.readonly() ? ", read-only" : "");
  }
}

void PrintNames(const Stub& stub, const v1::ListNamesResponse& list) {
  Table table = {{"name", "kind", "open", "state", "waiting"}};
  for (const v1::NameInfo& info : list.names()) {
    std::vector<std::string> waiters;
    for (const v1::Owner& waiter : info.waiters()) waiters.push_back(NameAndState(stub, waiter));
    table.push_back({info.name(), absl::AsciiStrToLower(v1::NameKind_Name(info.kind())),
                     StrCat(info.readers()), StateOf(stub, info), absl::StrJoin(waiters, ", ")});
  }
  PrintTable(table, "llrll");
  std::fputs(DescribeSimulation(list).c_str(), stdout);
}

}  // namespace

std::string DescribeMissing(const Stub& stub, const v1::NameInfo& info) {
  if (info.kind() != v1::BARRIER || info.waiters().empty()) return "";
  std::vector<std::string> missing;
  for (const v1::Owner& owner : info.missing()) missing.push_back(NameAndState(stub, owner));
  if (info.readers() < info.parties())
    missing.push_back(StrCat(info.parties() - info.readers(), " that have not opened it"));
  return absl::StrJoin(missing, ", ");
}

std::string DescribeSimulation(const v1::ListNamesResponse& list) {
  if (!list.has_simulation()) return "";
  const v1::SimulationInfo& info = list.simulation();
  const auto at = [](uint64_t step) { return step == 0 ? "none" : "step " + WithCommas(step); };
  const double rate = info.steps_per_second();
  return StrCat("step ", WithCommas(info.step()), ", ",
                rate < 100 ? absl::StrFormat("%.3g", rate)
                           : WithCommas(static_cast<uint64_t>(std::min(rate, 1e15))),
                " steps a second; last checkpoint: ", at(info.checkpoint_step()),
                "; on disk: ", at(info.saved_step()), "\n");
}

Outcome ShowNames(const CommonOptions& common) {
  HF_ASSIGN_OR_RETURN(Stub stub, Stub::Open(common));
  HF_ASSIGN_OR_RETURN(const v1::ListNamesResponse list, stub.Names());
  common.json ? PrintJson(list) : PrintNames(stub, list);
  return Exit::kYes;
}

Outcome Unpublish(const CommonOptions& common, const UnpublishOptions& options) {
  if (!IsUtf8(options.name)) {
    return absl::InvalidArgumentError(
        StrCat(Quoted(options.name), " is not UTF-8, as every name is: see `headfirst names`"));
  }
  HF_ASSIGN_OR_RETURN(Stub stub, Stub::Open(common));
  if (options.force) HF_RETURN_IF_ERROR(stub.BecomeAdmin());
  v1::UnpublishRequest request;
  request.set_pid(options.pid.value_or(getppid()));
  request.set_name(options.name);
  request.set_force(options.force);
  const auto response = stub.Call<v1::UnpublishResponse>("Unpublish", request);
  if (absl::IsPermissionDenied(response.status()) && !options.force) {
    return absl::PermissionDeniedError(
        StrCat(Quoted(options.name), " names a block that does not belong to pid ", request.pid(),
               ": give its owner's --pid, or --force"));
  }
  HF_RETURN_IF_ERROR(response.status());
  if (common.json) {
    PrintJson(*response);
  } else {
    absl::PrintF("unpublished %s\n", Quoted(options.name));
  }
  return Exit::kYes;
}

}  // namespace headfirst::cli
