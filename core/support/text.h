// Users' text, made fit for a log, an error or a terminal.
#pragma once

#include <string>

#include <absl/strings/string_view.h>

namespace headfirst {

// `text` with \xNN in place of each byte that is not valid UTF-8, or that belongs to a character
// which would move the cursor, start an escape sequence or reorder the line.
std::string Printable(absl::string_view text);

// The same between quotes, cut short if it is long.
std::string Quoted(absl::string_view text);

bool IsUtf8(absl::string_view text);

}  // namespace headfirst
