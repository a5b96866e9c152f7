// One reader for each format. Each reads to the end of the file.
#pragma once

#include <absl/status/statusor.h>

#include "client/cli/trace/builder.h"
#include "client/cli/trace/fields.h"
#include "client/cli/trace/lines.h"

namespace headfirst::trace {

// `a ID SIZE`, `f ID` and `r ID SIZE`. Returns how many there were.
// REQUIRES: `lines` is on `header`, with op, id and size selected, or if null on the first record.
absl::StatusOr<uint64_t> ReadCalls(LineReader& lines, const Header* header, Builder& builder);

// One row for each block, live during [lower, upper).
// REQUIRES: `lines` is on `header`, with id, lower, upper and size selected.
absl::Status ReadLifetimes(LineReader& lines, const Header& header, Builder& builder);

}  // namespace headfirst::trace
