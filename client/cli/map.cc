#include "client/cli/map.h"

#include <unistd.h>

#include <map>

#include <absl/strings/ascii.h>
#include <absl/strings/str_cat.h>
#include <absl/strings/str_format.h>
#include <nlohmann/json.hpp>

#include "client/cli/stub.h"
#include "core/support/map_scale.h"
#include "core/support/status_macros.h"
#include "headfirst/size.h"

namespace headfirst::cli {
namespace {

constexpr char kFree = '.';
constexpr char kOther = '#';  // Holders after the 26 largest.

struct Holder {
  std::string name;
  uint32_t pid = 0;
  uint64_t blocks = 0;
  uint64_t bytes = 0;
  char symbol = kOther;
};

struct Picture {
  MapScale scale;
  uint64_t cell_bytes = 0;
  std::string cells;
  std::vector<Holder> holders;  // The largest first.
};

MapScale ScaleFor(const v1::GetLayoutResponse& layout, const v1::Stats& stats) {
  MapScale scale(stats.region_bytes(), stats.used_bytes());
  const bool sparse = stats.resident_bytes() < stats.region_bytes();
  for (const v1::LayoutRow& row : layout.rows()) {
    if (sparse && row.free()) scale.Consider({row.offset(), row.offset() + row.size()});
  }
  return scale;
}

// A cell shows whoever holds most of it, however little that is: small blocks stay visible.
Picture Draw(const v1::GetLayoutResponse& layout, const v1::Stats& stats, uint64_t cell_count) {
  const MapScale scale = ScaleFor(layout, stats);
  const MapCells grid(scale, {0, stats.region_bytes()}, cell_count);
  Picture picture = {scale, grid.cell_bytes()};
  std::map<uint64_t, Holder> holders;
  std::vector<std::map<uint64_t, uint64_t>> shares(grid.size());
  for (const v1::LayoutRow& row : layout.rows()) {
    if (row.free()) continue;
    Holder& holder = holders[row.owner().id()];
    if (holder.blocks++ == 0) holder.name = row.has_owner() ? HolderName(row) : "no owner";
    holder.pid = row.owner().pid();
    holder.bytes += row.size();
    grid.Spread(row.offset(), row.size(),
                [&](size_t cell, uint64_t bytes) { shares[cell][row.owner().id()] += bytes; });
  }

  std::vector<Holder*> ranked;
  ranked.reserve(holders.size());
  for (auto& [id, holder] : holders) ranked.push_back(&holder);
  std::ranges::stable_sort(ranked, std::greater(), &Holder::bytes);
  for (size_t rank = 0; rank < ranked.size(); ++rank) {
    if (rank < 26) ranked[rank]->symbol = static_cast<char>('A' + rank);
    picture.holders.push_back(*ranked[rank]);
  }
  for (const auto& share : shares) {
    const auto most = std::ranges::max_element(share, {}, [](const auto& s) { return s.second; });
    const char symbol = most == share.end() ? kFree : holders[most->first].symbol;
    const bool thin = most != share.end() && most->second * 2 < grid.cell_bytes();
    picture.cells += thin ? absl::ascii_tolower(symbol) : symbol;
  }
  return picture;
}

std::string Coloured(const std::string& cells) {
  if (isatty(STDOUT_FILENO) == 0 || std::getenv("NO_COLOR") != nullptr) return cells;
  std::string out;
  for (const char cell : cells) {
    const int colour = absl::ascii_isalpha(cell) ? 31 + (absl::ascii_toupper(cell) - 'A') % 6 : 90;
    absl::StrAppendFormat(&out, "\x1b[%dm%c", colour, cell);
  }
  return out + "\x1b[0m";
}

void PrintAsJson(const Picture& picture) {
  Json holders = Json::array();
  for (const Holder& holder : picture.holders) {
    holders.push_back({{"symbol", std::string{holder.symbol}},
                       {"pid", holder.pid},
                       {"name", holder.name},
                       {"blocks", holder.blocks},
                       {"bytes", holder.bytes}});
  }
  Json left_out = Json::array();
  for (const Range gap : picture.scale.left_out()) {
    left_out.push_back({{"position", gap.begin}, {"bytes", gap.size()}});
  }
  PrintJson(Json{{"cell_bytes", picture.cell_bytes},
                 {"cells", picture.cells},
                 {"owners", holders},
                 {"left_out", left_out}});
}

void PrintAsText(const Picture& picture, size_t width) {
  for (size_t cell = 0; cell < picture.cells.size(); cell += width) {
    absl::PrintF("%10s  %s\n", FormatSize(picture.scale.Position(cell * picture.cell_bytes)),
                 Coloured(picture.cells.substr(cell, width)));
  }
  absl::PrintF("\nA cell is %s. '.' is free; a small letter holds less than half of its cell.\n",
               FormatSize(picture.cell_bytes));
  for (const Range gap : picture.scale.left_out()) {
    absl::PrintF("%s of free space is left out at %s.\n", FormatSize(gap.size()),
                 FormatSize(gap.begin));
  }
  Table legend;
  for (const Holder& holder : picture.holders) {
    if (holder.symbol == kOther) {
      legend.push_back({{kOther}, absl::StrCat(picture.holders.size() - legend.size(), " more")});
      break;
    }
    legend.push_back(
        {{holder.symbol},
         holder.name,
         FormatSize(holder.bytes),
         absl::StrCat("in ", holder.blocks, holder.blocks == 1 ? " block" : " blocks")});
  }
  PrintTable(legend, "llrl");
}

}  // namespace

Outcome ShowMap(const CommonOptions& common, const MapOptions& options) {
  HF_ASSIGN_OR_RETURN(Stub stub, Stub::Open(common));
  HF_ASSIGN_OR_RETURN(const v1::Stats stats, stub.Stats());
  HF_ASSIGN_OR_RETURN(const v1::GetLayoutResponse layout, stub.Layout());
  const Picture picture = Draw(layout, stats, static_cast<uint64_t>(options.width) * options.rows);
  common.json ? PrintAsJson(picture) : PrintAsText(picture, options.width);
  return Exit::kYes;
}

}  // namespace headfirst::cli
