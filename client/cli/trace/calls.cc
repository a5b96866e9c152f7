// The format of recorded programs and of the malloc lab: one call on each line.
#include <absl/strings/ascii.h>
#include <absl/strings/str_cat.h>

#include "client/cli/trace/formats.h"
#include "core/support/status_macros.h"
#include "core/support/text.h"

namespace headfirst::trace {
namespace {

absl::StatusOr<Fields> SplitCall(absl::string_view line, const Header* header) {
  if (header != nullptr) return header->Row(line);
  Fields fields = SplitLine(line);
  if (fields.size() < 3) fields.resize(3);
  return fields;
}

absl::Status ReadCall(absl::string_view line, const Header* header, Builder& builder) {
  HF_ASSIGN_OR_RETURN(const Fields fields, SplitCall(line, header));
  const char op = fields[0].size() == 1 ? absl::ascii_tolower(fields[0][0]) : '?';
  const bool known = op == 'a' || op == 'r' || op == 'f';
  if (!known || fields.size() > 3 || (op == 'f' && !fields[2].empty())) {
    return absl::InvalidArgumentError(
        absl::StrCat(Quoted(line), known ? " has too many fields" : " is not a call",
                     ": write `a ID SIZE`, `f ID` or `r ID SIZE`, or start a comment with #"));
  }
  if (op == 'f' && fields[1] == "-1") return absl::OkStatus();  // free(NULL)
  HF_ASSIGN_OR_RETURN(const uint64_t id, ParseNumber("id", fields[1]));
  if (op == 'f') {
    if (builder.Free(id)) return absl::OkStatus();
    return absl::InvalidArgumentError(absl::StrCat(
        "id ", Quoted(fields[1]), " is freed but not live: allocate it first or remove this free"));
  }
  HF_ASSIGN_OR_RETURN(const uint64_t size, ParseNumber("size", fields[2]));
  if (op == 'r') builder.Free(id);  // Of an unknown id, it is realloc(NULL, size).
  if (builder.IsLive(id)) {
    return absl::InvalidArgumentError(absl::StrCat(
        "id ", Quoted(fields[1]), " is already live: free it first, or resize it with `r`"));
  }
  return builder.Allocate(id, size);
}

}  // namespace

absl::StatusOr<uint64_t> ReadCalls(LineReader& lines, const Header* header, Builder& builder) {
  for (uint64_t calls = 0;; ++calls) {
    if (calls > 0 || header != nullptr) {
      HF_ASSIGN_OR_RETURN(const bool more, lines.Next());
      if (!more) return calls;
    }
    HF_RETURN_IF_ERROR(lines.Blame(lines.number(), ReadCall(lines.line(), header, builder)));
  }
}

}  // namespace headfirst::trace
