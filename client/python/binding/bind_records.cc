// What the daemon tells of itself, as read-only records.
#include "client/python/binding/bindings.h"
#include "core/support/stats_fields.h"

namespace headfirst::python {
namespace {

void BindOwners(py::module_& module) {
  using Fields = std::tuple<uint64_t, uint32_t, std::string, bool>;
  py::class_<Owner>(module, "Owner",
                    "One who can hold blocks: a client, or a caller that only gives its PID.")
      .def_readonly("id", &Owner::id, "A number that no other owner of the region ever has.")
      .def_readonly("pid", &Owner::pid, "Its process.")
      .def_readonly("label", &Owner::label, "The name by which the daemon shows it.")
      .def_readonly("attached", &Owner::attached, "Whether the daemon would notice its death.")
      .def(py::pickle(  // A pool sends it back in a PeerDied.
          [](const Owner& who) { return Fields(who.id, who.pid, who.label, who.attached); },
          [](const Fields& fields) {
            const auto& [id, pid, label, attached] = fields;
            return Owner{id, pid, label, attached};
          }));
  py::class_<OwnerUsage>(module, "OwnerUsage", "What one owner holds, from `Client.owners`.")
      .def_readonly("owner", &OwnerUsage::owner, "The `Owner`.")
      .def_readonly("blocks", &OwnerUsage::blocks, "How many blocks it owns.")
      .def_readonly("bytes", &OwnerUsage::bytes, "Their size.")
      .def_readonly("references", &OwnerUsage::references, "How many it has open or on loan.");
}

void BindLayout(py::module_& module) {
  using Row = LayoutRow;
  py::class_<Row>(module, "LayoutRow", "A block or a hole, from `Client.layout`.")
      .def_readonly("position", &Row::position, "Where its header is in the region.")
      .def_readonly("offset", &Row::offset, "Where its bytes begin.")
      .def_readonly("left_offset", &Row::left_offset, "The offset of the row before it, or 0.")
      .def_readonly("free", &Row::free, "Whether it is a hole.")
      .def_readonly("size", &Row::size, "Its bytes, without the header.")
      .def_readonly("owner", &Row::owner, "Its `Owner`, or None.")
      .def_readonly("id", &Row::id, "The block's id, or 0.")
      .def_readonly("name", &Row::name, "What it is published as, or an empty string.")
      .def_readonly("readers", &Row::readers, "How many references are open on it.");
  py::class_<Damage>(module, "Damage", "A header that has been overwritten.")
      .def_readonly("position", &Damage::position, "Where the header is in the region.")
      .def_readonly("offset", &Damage::offset, "That of the block that was probably overrun, or 0.")
      .def_readonly("owner", &Damage::owner, "That block's `Owner`, or None.");
  py::class_<Verdict>(module, "Verdict", "What `Client.verify` has found.")
      .def_readonly("ok", &Verdict::ok, "Whether every header is intact.")
      .def_readonly("damaged", &Verdict::damaged,
                    "A `Damage` for each of the first 1,000 that are not.")
      .def_readonly("damaged_count", &Verdict::damaged_count, "How many there are in all.");
}

void BindStats(py::module_& module) {
  const auto describe = [](std::string_view metric, const std::string& text) {
    return metric == "frees" ? "Frees whose result was " + text + "." : text;
  };
  py::class_<Stats> stats(
      module, "Stats",
      "The daemon's figures, from `Client.stats`. Counts start from 0 at each restart.");
#define HF_FIELD(name, metric, rank, text) \
  stats.def_readonly(#name, &Stats::name, describe(#metric, text).c_str());
  HF_STATS_FIELDS(HF_FIELD)
#undef HF_FIELD
}

}  // namespace

void BindRecords(py::module_& module) {
  BindOwners(module);
  BindLayout(module);
  BindStats(module);
}

}  // namespace headfirst::python
