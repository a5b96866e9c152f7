// Early returns for absl::Status and absl::StatusOr, which Abseil itself does not export.
#pragma once

#include <utility>

#include <absl/status/status.h>

#define HF_RETURN_IF_ERROR(expression)                            \
  do {                                                            \
    if (absl::Status hf_status = (expression); !hf_status.ok()) { \
      return hf_status;                                           \
    }                                                             \
  } while (false)

// HF_ASSIGN_OR_RETURN(const int n, Parse(text));
#define HF_ASSIGN_OR_RETURN(target, expression) \
  HF_ASSIGN_VIA(HF_JOIN(hf_result_, __LINE__), target, expression)

// NOLINTBEGIN(bugprone-macro-parentheses): `result` and `target` are declarations.
#define HF_ASSIGN_VIA(result, target, expression) \
  auto result = (expression);                     \
  if (!result.ok()) return result.status();       \
  target = *std::move(result)
// NOLINTEND(bugprone-macro-parentheses)

#define HF_JOIN(a, b) HF_JOIN_EXPANDED(a, b)
#define HF_JOIN_EXPANDED(a, b) a##b
