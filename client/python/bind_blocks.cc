// Blocks, and the buffers that they export.
#include "client/python/bindings.h"

namespace headfirst::python {
namespace {

using py::literals::operator""_a;

Pin PinOf(const Handle& handle) {
  const std::shared_ptr<SharedBlock>& shared = handle.Live();
  return {shared, shared->block.as<std::byte>(), shared.get()};
}

int Export(const py::object& pin, Py_buffer* view, int flags) {
  const std::span<std::byte> bytes = pin.cast<const Pin&>().bytes;
  return PyBuffer_FillInfo(view, pin.ptr(), bytes.data(), std::ssize(bytes), /*readonly=*/0, flags);
}

int ExportPin(PyObject* self, Py_buffer* view, int flags) {
  return Export(py::reinterpret_borrow<py::object>(self), view, flags);
}

// pybind11's own buffers refer to the exporter, and so would dangle once the handle is freed.
int ExportHandle(PyObject* self, Py_buffer* view, int flags) try {
  auto& handle = py::handle(self).cast<Handle&>();
  // numpy.ndarray(buffer=...) asks thus, then releases the buffer and keeps only the exporter.
  if ((flags & PyBUF_ANY_CONTIGUOUS) == PyBUF_ANY_CONTIGUOUS) handle.kept_for_numpy = handle.Live();
  return Export(py::cast(PinOf(handle)), view, flags);
} catch (const std::exception& error) {
  view->obj = nullptr;
  PyErr_SetString(PyExc_ValueError, error.what());
  return -1;
}

py::custom_type_setup WithBuffer(getbufferproc get) {
  return py::custom_type_setup([get](PyHeapTypeObject* type) {
    type->as_buffer.bf_getbuffer = get;
    type->ht_type.tp_as_buffer = &type->as_buffer;
  });
}

template <typename Call>
auto OnBlock(SharedBlock* shared, Call call) {
  if (shared == nullptr) throw py::value_error("an arena's object has no block of its own");
  return Unlocked([&] {
    const std::lock_guard lock(shared->calling);
    return call(shared->block);
  });
}

void Free(Handle& handle) {
  const std::shared_ptr<SharedBlock> shared = std::move(handle.shared);
  if (shared.use_count() == 1) OnBlock(shared.get(), [](Block& block) { return block.Free(); });
}

void Resize(Handle& handle, uint64_t size) {
  if (handle.Live().use_count() > 1) {
    throw py::buffer_error("the block has views, and resizing may move it: drop them first");
  }
  // Meanwhile the handle is empty, so that no other thread can make a view.
  std::shared_ptr<SharedBlock> shared = std::move(handle.shared);
  const absl::Cleanup restore = [&] { handle.shared = std::move(shared); };
  OnBlock(shared.get(), [&](Block& block) { return block.Resize(size); });
}

// A call that turns the owner into a reader empties the C++ handle if it gets no answer, which
// would leave the views with nothing. So they get a reference of their own first.
template <typename Call>
auto KeepingViews(const Pin& pin, Call call) {
  return OnBlock(pin.shared, [&](Block& block) -> decltype(call(block)) {
    if (!block.owned()) return call(block);
    absl::StatusOr<Block> reader = block.Reopen();
    if (!reader.ok()) return reader.status();
    auto result = call(block);
    if (!block) block = *std::move(reader);
    return result;
  });
}

void BindPin(py::module_& module) {
  py::class_<Pin>(module, "Pin", WithBuffer(ExportPin))
      .def_property_readonly(
          "address", [](const Pin& pin) { return reinterpret_cast<uintptr_t>(pin.bytes.data()); })
      .def_property_readonly("dir",
                             [](const Pin& pin) -> std::optional<py::bytes> {
                               if (pin.shared == nullptr || pin.shared->block.inherited())
                                 return std::nullopt;
                               return pin.shared->dir;
                             })
      .def("publish",
           [](const Pin& pin, const std::string& name, bool keep, const std::string& metadata) {
             const auto publish = [&](Block& block) {
               return block.Publish(name, {keep, metadata});
             };
             keep ? KeepingViews(pin, publish) : OnBlock(pin.shared, publish);
           })
      .def("transfer",
           [](const Pin& pin, uint32_t pid, uint64_t owner_id) {
             const Receipt receipt = KeepingViews(pin, [&](Block& block) {
               return block.Transfer({pid, owner_id});
             });
             return std::tuple(receipt.offset, receipt.id, receipt.length);
           })
      .def("lend", [](const Pin& pin) {
        const Loan loan = OnBlock(pin.shared, [](Block& block) { return block.Lend(); });
        return std::tuple(loan.offset, loan.length, loan.lender_id, loan.ticket);
      });
}

}  // namespace

const std::shared_ptr<SharedBlock>& Handle::Live() const {
  if (shared == nullptr) throw py::value_error("the block has been freed or transferred");
  return shared;
}

void BindBlocks(py::module_& module) {
  BindPin(module);
  const auto read = [](auto get) {
    return [get](const Handle& handle) { return (handle.Live()->block.*get)(); };
  };
  py::class_<Handle>(module, "Block", WithBuffer(ExportHandle),
                     "Bytes of the region, with the buffer protocol.")
      .def("__len__", read(&Block::length))
      .def_property_readonly("size", read(&Block::size))
      .def_property_readonly("offset", read(&Block::offset))
      .def_property_readonly("id", read(&Block::id))
      .def_property_readonly("owned", read(&Block::owned))
      .def_property_readonly(
          "metadata",
          [](const Handle& handle) { return py::bytes(handle.Live()->block.metadata()); })
      .def("free", Free, "Frees or closes it, now or when its last view goes.")
      .def("resize", Resize, "size"_a, "Keeps the content. BufferError while it has views.")
      .def("__enter__", [](const py::object& self) { return self; })
      .def("__exit__", [](Handle& handle, const py::args&) { Free(handle); })
      .def("_pin", PinOf);
}

}  // namespace headfirst::python
