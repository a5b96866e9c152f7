#include "client/simulation/collectives.h"

#include <array>

#include <absl/strings/str_cat.h>

#include "core/support/status_macros.h"

namespace headfirst::simulation {
namespace {

std::string NameOfCall(const Collectives::Call& call) {
  static constexpr std::array kNames = {"end_step", "barrier",   "sum",   "min",
                                        "max",      "broadcast", "zeros", "resume"};
  std::string name = kNames[call.kind % kNames.size()];
  if (call.type != 0)
    absl::StrAppend(&name, " of ", call.count, " ", DtypeOf({call.type, call.element_bytes}));
  if (call.kind == Collectives::Call::kBroadcast) absl::StrAppend(&name, " from rank ", call.root);
  return name;
}

}  // namespace

absl::Status Collectives::Disagreement(const Call& own, const Call& theirs, int other) const {
  const std::string ours = NameOfCall(own);
  const std::string their_name = NameOfCall(theirs);
  return absl::InvalidArgumentError(
      absl::StrCat("rank ", rank_, " has called ", ours, ", but rank ", other, " has called ",
                   their_name != ours ? their_name : "it with another name, shape or number",
                   ": all ranks must make the same calls, in the same order"));
}

absl::Status Collectives::Broadcast(void* values, ElementType type, uint64_t count, int root,
                                    uint64_t detail) {
  HF_RETURN_IF_ERROR(failure_);
  if (root < 0 || root >= ranks_) {
    return absl::InvalidArgumentError(absl::StrCat("the root of a broadcast cannot be ", root,
                                                   ": give a rank from 0 to ", ranks_ - 1));
  }
  return BroadcastBytes(values,
                        {Call::kBroadcast, type.kind, static_cast<uint16_t>(root),
                         static_cast<uint32_t>(type.bytes), count, detail},
                        root);
}

absl::StatusOr<uint64_t> Collectives::Broadcast(uint64_t number, int root) {
  HF_RETURN_IF_ERROR(Broadcast(&number, ElementType::Of<uint64_t>(), 1, root));
  return number;
}

absl::StatusOr<std::string> Collectives::Broadcast(std::string text, int root) {
  HF_ASSIGN_OR_RETURN(const uint64_t size, Broadcast(text.size(), root));
  text.resize(size);
  HF_RETURN_IF_ERROR(Broadcast(text.data(), ElementType(), size, root));
  return text;
}

absl::Status Collectives::Agree(const absl::Status& own) {
  int first = own.ok() ? ranks_ : rank_;
  HF_RETURN_IF_ERROR(Reduce(Reduction::kMin, std::span(&first, 1)));
  if (first == ranks_) return absl::OkStatus();
  HF_ASSIGN_OR_RETURN(const uint64_t code, Broadcast(static_cast<uint64_t>(own.code()), first));
  HF_ASSIGN_OR_RETURN(const std::string message, Broadcast(std::string(own.message()), first));
  return {static_cast<absl::StatusCode>(code), message};
}

}  // namespace headfirst::simulation
