#include "core/support/spelling.h"

#include <algorithm>
#include <vector>

#include <absl/strings/ascii.h>

namespace headfirst {
namespace {

// The fewest insertions, deletions, replacements and swaps of neighbours that make `a` into `b`.
size_t EditDistance(const std::string& a, const std::string& b) {
  std::vector<std::vector<size_t>> cost(a.size() + 1, std::vector<size_t>(b.size() + 1));
  for (size_t i = 0; i <= a.size(); ++i) {
    for (size_t j = 0; j <= b.size(); ++j) {
      size_t& best = cost[i][j] = i + j;
      if (i == 0 || j == 0) continue;
      best = std::min(
          {cost[i - 1][j] + 1, cost[i][j - 1] + 1, cost[i - 1][j - 1] + (a[i - 1] != b[j - 1])});
      if (i > 1 && j > 1 && a[i - 1] == b[j - 2] && a[i - 2] == b[j - 1]) {
        best = std::min(best, cost[i - 2][j - 2] + 1);
      }
    }
  }
  return cost[a.size()][b.size()];
}

}  // namespace

std::optional<std::string> ClosestWord(const std::string& word,
                                       std::span<const std::string> known) {
  const std::string typed = absl::AsciiStrToLower(word);
  const auto letters = static_cast<size_t>(std::ranges::count_if(typed, absl::ascii_isalnum));
  std::optional<std::string> closest;
  size_t least = letters > 4 ? 3 : 2;
  for (const std::string& candidate : known) {
    size_t distance = EditDistance(typed, candidate);
    // People also cut a word short, or spell out one that is an abbreviation.
    if (letters > 2 && (candidate.starts_with(typed) || typed.starts_with(candidate))) {
      distance = std::min<size_t>(distance, 1);
    }
    if (distance >= least) continue;
    least = distance;
    closest = candidate;
  }
  return closest;
}

}  // namespace headfirst
