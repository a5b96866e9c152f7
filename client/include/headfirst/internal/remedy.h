// A code in an error for what the user can do about it, so that each language can say that in its
// own terms.
#pragma once

#include <absl/status/status.h>
#include <absl/strings/cord.h>
#include <absl/strings/str_cat.h>

namespace headfirst::internal {

inline constexpr absl::string_view kCausePayload = "headfirst/cause";
inline constexpr absl::string_view kRemedyPayload = "headfirst/remedy";

// Its message is the cause, and then the remedy in `words` that suit a compiled program.
inline absl::Status WithRemedy(absl::StatusCode code, absl::string_view cause,
                               absl::string_view remedy, absl::string_view words) {
  absl::Status status(code, absl::StrCat(cause, ": ", words));
  status.SetPayload(kCausePayload, absl::Cord(cause));
  status.SetPayload(kRemedyPayload, absl::Cord(remedy));
  return status;
}

}  // namespace headfirst::internal
