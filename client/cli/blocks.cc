#include "client/cli/blocks.h"

#include <unistd.h>

#include <absl/strings/str_format.h>

#include "client/cli/link.h"
#include "core/status_macros.h"
#include "core/text.h"

namespace headfirst::cli {
namespace {

// The offset stands alone, so that a script can say offset=$(headfirst alloc 1K).
void PrintBlock(const CommonOptions& common, const v1::Block& block) {
  if (common.json) return PrintJson(block);
  absl::PrintF("%d\n", block.offset());
  std::fflush(stdout);
}

}  // namespace

Outcome Alloc(const CommonOptions& common, const AllocOptions& options) {
  HF_ASSIGN_OR_RETURN(Link link, Link::Open(common));
  v1::AllocateRequest request;
  request.set_pid(options.pid.value_or(getppid()));
  request.set_size(options.size);
  request.set_alignment(options.alignment);
  request.set_label(IsUtf8(options.label) ? options.label : Printable(options.label));
  HF_ASSIGN_OR_RETURN(const auto response, link.Call<v1::AllocateResponse>("Allocate", request));
  PrintBlock(common, response.block());
  return Exit::kYes;
}

Outcome Free(const CommonOptions& common, const FreeOptions& options) {
  HF_ASSIGN_OR_RETURN(Link link, Link::Open(common));
  if (options.force) HF_RETURN_IF_ERROR(link.BecomeAdmin());
  v1::FreeRequest request;
  request.set_pid(options.pid.value_or(getppid()));
  request.set_offset(options.offset);
  request.set_id(options.id);
  request.set_force(options.force);
  HF_ASSIGN_OR_RETURN(const auto response, link.Call<v1::FreeResponse>("Free", request));
  if (common.json) {
    PrintJson(response);
  } else {
    absl::PrintF("%s\n", v1::FreeResult_Name(response.result()));
  }
  if (response.result() == v1::FREED) return Exit::kYes;

  std::fflush(stdout);
  if (response.result() == v1::SEGFAULT) {
    absl::FPrintF(stderr,
                  "headfirst: the block at %d does not belong to pid %d: give its owner's --pid, "
                  "or --force\n",
                  options.offset, request.pid());
  } else {
    absl::FPrintF(stderr, "headfirst: no %s block starts at %d: see `headfirst layout`\n",
                  options.id == 0 ? "used" : "such", options.offset);
  }
  return Exit::kNo;
}

}  // namespace headfirst::cli
