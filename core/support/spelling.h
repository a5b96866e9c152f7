#pragma once

#include <optional>
#include <span>
#include <string>

namespace headfirst {

// The one of `known` that someone who typed `word` most likely meant, if any is close.
std::optional<std::string> ClosestWord(const std::string& word, std::span<const std::string> known);

}  // namespace headfirst
