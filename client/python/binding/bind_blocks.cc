// Blocks, and the buffers that they export.
#include <set>

#include "client/python/binding/bindings.h"
#include "client/python/binding/ndarray.h"
#include "headfirst/internal/fork_generation.h"
#include "headfirst/internal/fork_hold.h"

namespace headfirst::python {
namespace {

using py::literals::operator""_a;

Pin PinOf(const Handle& handle) { return Pin(handle.Live()); }

int Export(const py::object& exporter, Py_buffer* view, int flags) {
  const Pin& pin = exporter.cast<const Pin&>();
  view->obj = nullptr;  // As a refusal must leave it.
  return PyBuffer_FillInfo(view, exporter.ptr(), pin.bytes.data(), std::ssize(pin.bytes),
                           pin.readonly(), flags);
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
    // numpy.frombuffer keeps the buffer, and not just the exporter, only if it can be released.
    type->as_buffer.bf_releasebuffer = [](PyObject*, Py_buffer*) {};
    type->ht_type.tp_as_buffer = &type->as_buffer;
  });
}

SharedBlock& BlockOf(SharedBlock* shared) {
  if (shared == nullptr) throw py::value_error("an arena's object has no block of its own");
  return *shared;
}

template <typename Call>
auto OnBlock(SharedBlock* shared, Call call) {
  Block& block = BlockOf(shared).block;
  return Unlocked([&]() -> decltype(call(block)) {
    // An inherited block cannot change, and its mutex may have been held at the fork.
    if (shared->generation != internal::ForkGeneration()) return call(block);
    std::unique_lock lock(shared->calling, std::defer_lock);
    if (!in_signal_handler) {
      lock.lock();
    } else if (!lock.try_lock_for(std::chrono::seconds(1))) {
      return absl::FailedPreconditionError(
          "a signal handler cannot wait for the block that another thread's call is using: do it "
          "after the handler");
    }
    ++shared->calls;
    const absl::Cleanup done = [&] { --shared->calls; };
    return call(block);
  });
}

void Free(Handle& handle) {
  const std::shared_ptr<SharedBlock> shared = std::move(handle.shared);
  if (shared.use_count() != 1) return;
  shared->Unlist();
  OnBlock(shared.get(), [](Block& block) { return block.Free(); });
}

void Resize(Handle& handle, uint64_t size) {
  if (handle.Live().use_count() > 1) {
    throw py::buffer_error("the block has views, and resizing may move it: drop them first");
  }
  // Meanwhile the handle is empty, so that no other thread can make a view.
  std::shared_ptr<SharedBlock> shared = std::move(handle.shared);
  shared->Unlist();
  const absl::Cleanup restore = [&] {
    shared->Relist();
    handle.shared = std::move(shared);
  };
  OnBlock(shared.get(), [&](Block& block) { return block.Resize(size); });
}

// A call that turns the owner into a reader empties the C++ handle if it gets no answer, which
// would leave the views with nothing. So they get a reference of their own first.
template <typename Call>
auto KeepingViews(const Pin& pin, Call call) {
  return OnBlock(pin.shared, [&](Block& block) -> decltype(call(block)) {
    if (!block.owned()) return call(block);
    if (pin.shared->calls > 1 && !block.inherited()) {
      return absl::FailedPreconditionError(
          "a signal handler cannot give away the block that the interrupted call is using: do it "
          "after that call");
    }
    absl::StatusOr<Block> reader = block.Reopen();
    if (!reader.ok()) return reader.status();
    auto result = call(block);
    if (!block) block = *std::move(reader);
    return result;
  });
}

// A loan that its lender can end. It keeps neither the block nor the client alive.
struct Lent {
  Loan loan;
  std::weak_ptr<const Origin> lender;
  uint64_t generation = internal::ForkGeneration();
};

void Cancel(const Lent& lent) {
  if (lent.generation != internal::ForkGeneration()) return;
  if (const auto lender = lent.lender.lock())
    Unlocked([&] { return lender->client.CancelLoan(lent.loan); });
}

// Handles on the blocks that arenas' objects lie in.
absl::StatusOr<std::vector<Block>> BlocksAround(const std::vector<Pin>& pins) {
  std::map<const Client*, std::set<uint64_t>> offsets;
  for (const Pin& pin : pins) {
    if (const auto* object = dynamic_cast<const ArenaObject*>(pin.keeper.get())) {
      const Client& client = object->origin.client;
      offsets[&client].insert(
          static_cast<uint64_t>(pin.bytes.data() - client.mapped_bytes().data()));
    }
  }
  std::vector<Block> blocks;
  for (const auto& [client, wanted] : offsets) {
    const auto layout = client->GetLayout();
    if (!layout.ok()) return layout.status();
    for (const LayoutRow& row : *layout) {
      const auto next = wanted.lower_bound(row.offset);
      if (row.free || next == wanted.end() || *next >= row.offset + row.size) continue;
      auto block = client->Resolve({row.offset, row.id, row.size, client->region_id()});
      if (!block.ok()) return block.status();
      blocks.push_back(*std::move(block));
    }
  }
  return blocks;
}

void HoldForNextFork(const std::vector<Pin>& pins) {
  std::vector<internal::Grant> grants;
  for (const Pin& pin : pins) {
    if (pin.shared == nullptr) continue;
    OnBlock(pin.shared,
            [&](Block& block) { return grants.push_back(block.grant()), absl::OkStatus(); });
  }
  Unlocked([&] {
    const auto around = BlocksAround(pins);
    if (!around.ok()) return around.status();
    std::vector<const internal::Grant*> held;
    held.reserve(grants.size() + around->size());
    for (const internal::Grant& grant : grants) held.push_back(&grant);
    for (const Block& block : *around) held.push_back(&block.grant());
    return internal::HoldForNextFork(held);
  });
}

void BindPin(py::module_& module) {
  module.def("locate", Locate);
  module.def("all_pins", [] {
    const auto keepers = Keeper::AllListed();
    return std::vector<Pin>(keepers.begin(), keepers.end());
  });
  module.def("any_pins", Keeper::AnyListed);
  module.def("hold_for_next_fork", HoldForNextFork);
  module.def("cancel_hold_for_next_fork", internal::CancelHoldForNextFork);
  py::class_<Lent>(module, "Loan").def("cancel", Cancel);
  py::class_<Pin>(module, "Pin", WithBuffer(ExportPin))
      .def_property_readonly("region",
                             [](const Pin& pin) {
                               const Origin& origin =
                                   pin.shared ? *pin.shared->origin
                                              : static_cast<const ArenaObject&>(*pin.keeper).origin;
                               return origin.Region();
                             })
      .def_property_readonly("owned", [](const Pin& pin) { return pin.keeper->listed_as_owned(); })
      .def_property_readonly("in_arena", [](const Pin& pin) { return pin.shared == nullptr; })
      .def_property_readonly(
          "inherited", [](const Pin& pin) { return pin.shared && pin.shared->block.inherited(); })
      .def("compare_exchange",
           [](const Pin& pin, size_t index, int64_t expected, int64_t desired) {
             if (pin.readonly() || index >= pin.bytes.size() / sizeof desired)
               throw py::index_error("the block has no such number that can be written");
             return std::atomic_ref(reinterpret_cast<int64_t*>(pin.bytes.data())[index])
                 .compare_exchange_strong(expected, desired);
           })
      .def("ref",
           [](const Pin& pin) {
             const BlockRef& ref = BlockOf(pin.shared).ref;
             return std::tuple(ref.offset, ref.id, ref.length, ref.readonly);
           })
      .def("publish",
           [](const Pin& pin, const std::string& name, bool keep, const std::string& metadata,
              bool readonly) {
             const auto publish = [&](Block& block) {
               return block.Publish(name, {keep, metadata, readonly});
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
        return std::pair(Lent{loan, pin.shared->origin},
                         std::tuple(loan.offset, loan.length, loan.lender_id, loan.ticket));
      });
}

}  // namespace

py::object Locate(py::handle array) {
  const ArrayView view(array);
  const auto* data = reinterpret_cast<std::byte*>(view.data());
  if (const py::object base = view.Exporter(); py::isinstance<Pin>(base)) {
    const std::span<std::byte> bytes = base.cast<const Pin&>().bytes;
    if (bytes.data() <= data && data <= bytes.data() + bytes.size())
      return py::make_tuple(base, data - bytes.data());
  }
  const std::shared_ptr<Keeper> keeper = Keeper::Find(data);
  if (keeper == nullptr) return py::none();
  return py::make_tuple(Pin(keeper), data - keeper->bytes().data());
}

const std::shared_ptr<SharedBlock>& Handle::Live() const {
  if (shared == nullptr) throw py::value_error("the block has been freed or transferred");
  return shared;
}

void BindBlocks(py::module_& module) {
  BindPin(module);
  const auto read = [](auto get) {
    return [get](const Handle& handle) { return (handle.Live()->block.*get)(); };
  };
  py::class_<Handle>(
      module, "Block", WithBuffer(ExportHandle),
      R"(Raw bytes of the region, with the buffer protocol. Get one from `Client.allocate`.

``len`` gives the bytes that were asked for. It is freed when it and its views have gone, or at the
end of its ``with`` block. Using it after that is a ValueError.

Example:
    >>> with client.allocate(5) as block:
    ...     memoryview(block)[:] = b"hello"
    ...     bytes(block)
    b'hello')")
      .def("__len__", read(&Block::length))
      .def_property_readonly("size", read(&Block::size),
                             "The bytes that it has, which may be a few more than were asked for.")
      .def_property_readonly("offset", read(&Block::offset),
                             "Its place in the region, which is the same in every process.")
      .def_property_readonly("id", read(&Block::id),
                             "A number that no other block of the region ever has.")
      .def_property_readonly("owned", read(&Block::owned),
                             "Whether this is the owner's handle, and not a reader's.")
      .def_property_readonly("readonly", read(&Block::readonly),
                             "Whether its bytes cannot be written through this handle.")
      .def_property_readonly(
          "metadata",
          [](const Handle& handle) { return py::bytes(handle.Live()->block.metadata()); },
          "The bytes that its publisher gave.")
      .def("free", Free, "free()\n\nFrees or closes it, now or when its last view goes.")
      .def("resize", Resize, "size"_a, R"(resize(size)

Changes its length to ``size`` bytes, and keeps the content. It may move.

Raises:
    BufferError: It has views.
    MemoryError: The region has no room.
    RuntimeError: It is published or open, and would have to move or shrink.)")
      .def("__enter__", [](const py::object& self) { return self; })
      .def("__exit__", [](Handle& handle, const py::args&) { Free(handle); })
      .def("_pin", PinOf);
}

}  // namespace headfirst::python
