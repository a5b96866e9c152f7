#include <absl/strings/ascii.h>
#include <nlohmann/json.hpp>

#include "core/support/map_scale.h"
#include "core/support/process_info.h"
#include "core/support/text.h"
#include "server/http/views.h"

namespace headfirst::server {
namespace {

using nlohmann::json;

constexpr uint64_t kCells = 6144;     // The page's 32 rows of 192.
constexpr uint64_t kNamesShown = 50;  // Of blocks, and as many of the other kinds.
constexpr int kOwnersShown = 50;

struct Cell {
  uint64_t used_bytes = 0;
  // The used block that covers most of the cell or, failing one, a free block.
  SeenBlock shown;
  uint64_t shown_bytes = 0;
};

// A close-up is to scale.
MapScale ScaleFor(const Observer& observer, const v1::Stats& stats, uint64_t from, uint64_t to) {
  MapScale scale(stats.region_bytes(), stats.used_bytes());
  if (to - from == stats.region_bytes() && stats.resident_bytes() < stats.region_bytes()) {
    observer.ForEachBlock(from, to, [&](const SeenBlock& block) {
      if (block.id == 0) scale.Consider({block.offset, block.offset + block.size});
    });
  }
  return scale;
}

json RenderMap(const Observer& observer, const v1::Stats& stats, uint64_t from, uint64_t to) {
  const MapScale scale = ScaleFor(observer, stats, from, to);
  const MapCells grid(scale, {from, to}, kCells, kGranule);
  const uint64_t cell_bytes = grid.cell_bytes();
  std::vector<Cell> cells(grid.size());
  observer.ForEachBlock(from, to, [&](const SeenBlock& block) {
    grid.Spread(block.offset, block.size, [&](size_t index, uint64_t bytes) {
      Cell& cell = cells[index];
      const uint64_t used = block.id != 0 ? bytes : 0;
      cell.used_bytes += used;
      if (used > cell.shown_bytes || cell.shown.size == 0) {
        cell.shown = block;
        cell.shown_bytes = used;
      }
    });
  });

  json blocks = json::array();
  json shown = json::array();
  uint64_t last_offset = UINT64_MAX;
  for (const Cell& cell : cells) {
    const SeenBlock& block = cell.shown;
    if (std::exchange(last_offset, block.offset) != block.offset) {
      blocks.push_back({block.offset, block.size, block.id, block.owner_id, block.readers,
                        Printable(block.name)});
    }
    shown.push_back(
        {blocks.size() - 1, std::min<uint64_t>(100, 100 * cell.used_bytes / cell_bytes)});
  }
  json left_out = json::array();
  for (const Range gap : scale.left_out()) left_out.push_back({gap.begin, gap.size()});
  return {{"from", from},   {"to", to},         {"cell_bytes", cell_bytes},
          {"cells", shown}, {"blocks", blocks}, {"left_out", left_out}};
}

json RenderOwner(const v1::Owner& owner) {
  return {{"id", owner.id()},
          {"pid", owner.pid()},
          {"label", Printable(owner.label())},
          {"attached", owner.attached()}};
}

json RenderName(const v1::NameInfo& info) {
  json waiters = json::array();
  for (const v1::Owner& waiter : info.waiters()) waiters.push_back(RenderOwner(waiter));
  json missing = json::array();
  for (const v1::Owner& party : info.missing()) missing.push_back(RenderOwner(party));
  json ends = json::array();
  for (const v1::PipeEnd& end : info.ends()) {
    ends.push_back({{"owner", end.has_owner() ? RenderOwner(end.owner()) : json()},
                    {"gone", end.gone()},
                    {"unread_bytes", end.unread_bytes()}});
  }
  return {{"name", Printable(info.name())},
          {"kind", absl::AsciiStrToLower(v1::NameKind_Name(info.kind()))},
          {"size", info.block().size()},
          {"owner", info.block().has_owner() ? RenderOwner(info.block().owner()) : json()},
          {"readonly", info.readonly()},
          {"readers", info.readers()},
          {"parties", info.parties()},
          {"holder", info.has_holder() ? RenderOwner(info.holder()) : json()},
          {"maxsize", info.maxsize()},
          {"messages", info.messages()},
          {"jobs", info.jobs()},
          {"ends", ends},
          {"missing", missing},
          {"waiters", waiters}};
}

// The largest come first. Reading a process takes a while, so only those that are shown have that.
json RenderOwners(const Observer& observer) {
  v1::ListOwnersResponse list = observer.Owners();
  std::stable_sort(list.mutable_owners()->pointer_begin(), list.mutable_owners()->pointer_end(),
                   [](const auto* a, const auto* b) { return a->bytes() > b->bytes(); });
  const uint64_t region_inode = observer.RegionInode();
  json owners = json::array();
  for (const v1::OwnerUsage& usage : list.owners()) {
    json& owner = owners.emplace_back(RenderOwner(usage.owner()));
    owner["blocks"] = usage.blocks();
    owner["bytes"] = usage.bytes();
    if (owners.size() > kOwnersShown) continue;
    if (const auto process = ReadOwnerProcess(usage.owner().pid(), region_inode)) {
      owner["resident_bytes"] = process->resident_bytes;
      owner["stopped"] = process->stopped;
    }
  }
  return owners;
}

}  // namespace

std::string RenderState(const Observer& observer, uint64_t from, uint64_t to) {
  const v1::Stats stats = observer.Stats();
  to = std::clamp<uint64_t>(to, 1, stats.region_bytes());
  json state = {{"map", RenderMap(observer, stats, std::min(from, to - 1), to)},
                {"owners", RenderOwners(observer)},
                {"names", json::array()},
                {"published_names", stats.published_names()},
                {"policy", stats.policy()},
                {"region_bytes", stats.region_bytes()},
                {"resident_bytes", stats.resident_bytes()},
                {"used_bytes", stats.used_bytes()},
                {"used_blocks", stats.used_blocks()},
                {"largest_allocatable_bytes", stats.largest_allocatable_bytes()},
                {"external_fragmentation_bytes", stats.external_fragmentation_bytes()},
                {"operations", stats.allocations() + stats.frees()},
                {"refusals", stats.refusals()}};
  for (const v1::NameInfo& info : observer.Names(kNamesShown, kNamesShown)) {
    state["names"].push_back(RenderName(info));
  }
  if (const auto simulation = observer.Simulation()) {
    state["simulation"] = {{"step", simulation->step()},
                           {"steps_per_second", simulation->steps_per_second()},
                           {"checkpoint_step", simulation->checkpoint_step()},
                           {"saved_step", simulation->saved_step()}};
  }
  return state.dump();
}

}  // namespace headfirst::server
