// The fields of a line, the columns that they belong to, and the numbers in them.
#pragma once

#include <cstdint>
#include <initializer_list>
#include <string>
#include <vector>

#include <absl/status/statusor.h>
#include <absl/strings/string_view.h>

namespace headfirst::trace {

using Fields = std::vector<absl::string_view>;
using ColumnNames = std::initializer_list<absl::string_view>;

// Splits a line at whichever of a comma, a semicolon, a bar or blanks follows its first word.
// Fields lose their quotes and the blanks around them. Empty ones at either end are dropped.
Fields SplitLine(absl::string_view line);

// A line of column names, and how to read the rows under it.
class Header {
 public:
  explicit Header(absl::string_view line);

  // In any letter case. REQUIRES: `name` is lower case.
  bool Has(absl::string_view name) const;

  // Chooses the columns that Row returns. Each must be there, once.
  absl::Status Select(ColumnNames wanted);
  // The names of the other columns, quoted. Empty if there are none.
  std::string Ignored() const;

  // One field for each selected column, empty if the row has none.
  absl::StatusOr<Fields> Row(absl::string_view line) const;

 private:
  char separator_ = ' ';
  std::vector<std::string> names_;
  std::vector<size_t> selected_;
};

// A whole number, decimal or 0x hexadecimal. `what` names the field in errors.
absl::StatusOr<uint64_t> ParseNumber(absl::string_view what, absl::string_view field);

// Whether the field starts as a number does, be the rest right or wrong.
bool LooksNumeric(absl::string_view field);

}  // namespace headfirst::trace
