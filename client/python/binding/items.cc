#include "client/python/binding/items.h"

#include <algorithm>

namespace headfirst::python {

size_t EncodedItem::size() const {
  size_t total = text.size();
  for (const Piece& piece : data) total += piece.bytes.size();
  return total;
}

void EncodedItem::CopyTo(char* destination) const {
  destination = std::ranges::copy(text, destination).out;
  for (const Piece& piece : data) destination = std::ranges::copy(piece.bytes, destination).out;
}

const ItemTypes& Types() {
  // Guarded by the GIL. A static's own guard would deadlock if an import let another thread run.
  static const ItemTypes* types = nullptr;
  if (types == nullptr) {
    types = new ItemTypes{.ndarray = Import("numpy", "ndarray"),
                          .generic = Import("numpy", "generic"),
                          .memmap = Import("numpy", "memmap"),
                          .empty = Import("numpy", "empty"),
                          .asarray = Import("numpy", "asarray"),
                          .base_of_array = Import("numpy", "ndarray").attr("base"),
                          .dtype_of_array = Import("numpy", "ndarray").attr("dtype"),
                          .message = Import("headfirst._items", "Message"),
                          .block = py::type::of<Handle>(),
                          .pin = py::type::of<Pin>(),
                          .named_classes = Import("headfirst._exact", "CLASSES")};
  }
  return *types;
}

py::object Import(const char* module, const char* name) {
  return py::module_::import(module).attr(name);
}

Outcome Attempt(py::handle function, const py::tuple& arguments) {
  const py::tuple outcome = Import("headfirst._items", "attempt")(function, arguments);
  if (outcome[1].is_none()) return {.result = outcome[0]};
  return {.error = outcome[1]};
}

void Remember(const py::dict& cache, py::handle key, py::handle value) {
  if (cache.size() >= 256) PyDict_Clear(cache.ptr());
  cache[key] = value;
}

}  // namespace headfirst::python
