#include "client/cli/blocks.h"

#include <unistd.h>

#include <absl/strings/str_format.h>

#include "client/cli/stub.h"
#include "core/support/status_macros.h"
#include "core/support/text.h"
#include "headfirst/client.h"
#include "headfirst/size.h"

namespace headfirst::cli {
namespace {

// The offset stands alone, so that a script can say offset=$(headfirst alloc 1K).
void PrintBlock(const CommonOptions& common, const v1::Block& block) {
  if (common.json) return PrintJson(block);
  absl::PrintF("%d\n", block.offset());
  std::fflush(stdout);
}

Outcome Hold(const CommonOptions& common, const AllocOptions& options) {
  if (options.size == 0) return absl::InvalidArgumentError("size is 0: ask for at least 1 byte");
  HF_ASSIGN_OR_RETURN(const Client client, Client::Connect({common.dir, options.label}));
  HF_ASSIGN_OR_RETURN(
      Block block,
      client.Allocate(options.size, {options.alignment, absl::Seconds(options.wait_seconds)}));
  HF_ASSIGN_OR_RETURN(Stub stub, Stub::Open(common));
  v1::GetBlockRequest request;
  request.set_offset(block.offset());
  HF_ASSIGN_OR_RETURN(const auto response, stub.Call<v1::GetBlockResponse>("GetBlock", request));
  PrintBlock(common, response.block());
  while (std::getchar() != EOF) continue;
  HF_RETURN_IF_ERROR(block.Free());
  return Exit::kYes;
}

}  // namespace

Outcome Alloc(const CommonOptions& common, const AllocOptions& options) {
  if (options.hold) return Hold(common, options);
  HF_ASSIGN_OR_RETURN(Stub stub, Stub::Open(common));
  v1::AllocateRequest request;
  request.set_pid(options.pid.value_or(getppid()));
  request.set_size(options.size);
  request.set_alignment(options.alignment);
  request.set_label(IsUtf8(options.label) ? options.label : Printable(options.label));
  request.set_wait(options.wait_seconds > 0);
  const auto response = stub.Call<v1::AllocateResponse>(
      "Allocate", request, request.wait() ? absl::Seconds(options.wait_seconds) : Stub::kTimeout);
  if (request.wait() && absl::IsDeadlineExceeded(response.status())) {
    return absl::DeadlineExceededError("no room came in time: see `headfirst owners`");
  }
  HF_RETURN_IF_ERROR(response.status());
  PrintBlock(common, response->block());
  return Exit::kYes;
}

Outcome Free(const CommonOptions& common, const FreeOptions& options) {
  HF_ASSIGN_OR_RETURN(Stub stub, Stub::Open(common));
  if (options.force) HF_RETURN_IF_ERROR(stub.BecomeAdmin());
  v1::FreeRequest request;
  request.set_pid(options.pid.value_or(getppid()));
  request.set_offset(options.offset);
  request.set_id(options.id);
  request.set_force(options.force);
  HF_ASSIGN_OR_RETURN(const auto response, stub.Call<v1::FreeResponse>("Free", request));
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

Outcome Release(const CommonOptions& common, const ReleaseOptions& options) {
  HF_ASSIGN_OR_RETURN(Stub stub, Stub::Open(common));
  HF_RETURN_IF_ERROR(stub.BecomeAdmin());
  v1::ReleaseOwnerRequest request;
  request.set_pid(options.pid);
  request.set_owner_id(options.owner_id);
  request.set_even_if_alive(options.even_if_alive);
  HF_ASSIGN_OR_RETURN(const auto response,
                      stub.Call<v1::ReleaseOwnerResponse>("ReleaseOwner", request));
  const v1::OwnerUsage& released = response.released();
  if (common.json) {
    PrintJson(released);
  } else {
    absl::PrintF("released %s: %s in %d blocks\n", Printable(OwnerName(released.owner())),
                 FormatSize(released.bytes()), released.blocks());
  }
  return Exit::kYes;
}

}  // namespace headfirst::cli
