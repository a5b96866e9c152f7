// The engine of headfirst.Simulation. The package turns the state into arrays, and back.
#include "client/python/binding/bindings.h"
#include "client/python/binding/ndarray.h"
#include "client/simulation/engine.h"

namespace headfirst::python {
namespace {

using simulation::ArrayInfo;
using simulation::Engine;

// Calls a method of the package's Communicator. An exception stays set, for the caller to raise.
template <typename Call>
int CallCommunicator(int64_t handle, Call call) {
  const py::gil_scoped_acquire held;
  if (PyErr_Occurred() != nullptr) return 1;
  try {
    call(py::handle(reinterpret_cast<PyObject*>(handle)));
    return 0;
  } catch (py::error_already_set& error) {
    error.restore();
    return 1;
  }
}

// The simulation keeps `object`.
hf_communicator CommunicatorOf(py::handle object) {
  return {reinterpret_cast<int64_t>(object.ptr()),
          object.attr("rank").cast<int>(),
          object.attr("ranks").cast<int>(),
          [](int64_t handle, void* values, int count, int kind, int bytes, int reduction) {
            return CallCommunicator(handle, [&](py::handle it) {
              it.attr("reduce")(py::memoryview::from_memory(values, int64_t{count} * bytes),
                                static_cast<char>(kind), bytes, reduction);
            });
          },
          [](int64_t handle, void* bytes, int count, int root) {
            return CallCommunicator(handle, [&](py::handle it) {
              it.attr("broadcast")(py::memoryview::from_memory(bytes, count), root);
            });
          },
          [](int64_t handle) {
            return CallCommunicator(handle, [](py::handle it) { it.attr("finalize")(); });
          }};
}

class BoundEngine {
 public:
  BoundEngine(const simulation::Job& job, const PyClient& owner, uint64_t every,
              std::vector<std::string> command)
      : origin_(owner.origin), engine_(Unlocked([&] {
          return Engine::Open(job, origin_->client, {every, command});
        })) {}

  Engine& engine() const {
    if (engine_ == nullptr) throw py::value_error("the simulation is closed");
    if (generation_ != internal::ForkGeneration())
      throw std::runtime_error(
          "a forked child is no rank: use the simulation in the process that made it");
    if (busy_)
      throw std::runtime_error(
          "the simulation is in the middle of another call: use it from one thread");
    return *engine_;
  }

  // Calls `call` with the engine, and without the GIL.
  template <typename Call>
  auto Run(Call call) {
    Engine& ready = engine();
    busy_ = true;
    const absl::Cleanup done = [this] { busy_ = false; };
    return Unlocked([&] { return call(ready); });
  }

  Handle Zeros(const ArrayInfo& info, const std::string& metadata) {
    return {Run([&](Engine& it) -> absl::StatusOr<Block> {
              const absl::StatusOr<const Block*> block = it.Zeros(info, metadata);
              return block.ok() ? (*block)->Reopen() : block.status();
            }),
            origin_};
  }

  void LeaveLoop() const {
    if (engine_ != nullptr && !busy_) engine_->LeaveLoop();
  }
  void Close() {
    if (!busy_) engine_.reset();
  }

 private:
  const std::shared_ptr<const Origin> origin_;
  const uint64_t generation_ = internal::ForkGeneration();
  std::unique_ptr<Engine> engine_;
  bool busy_ = false;  // Guarded by the GIL.
};

// Views that are valid until finish_resume, by name. None for a fresh run.
py::object BeginResume(BoundEngine& self, std::optional<uint64_t> total) {
  const auto saved = self.Run([&](Engine& it) { return it.BeginResume(total); });
  if (!saved) return py::none();
  py::dict views;
  for (const simulation::Array& array : *saved)
    views[py::str(array.info.name)] = py::memoryview::from_memory(
        static_cast<const void*>(array.bytes.data()), std::ssize(array.bytes));
  return views;
}

// Each has its name, its dtype as in a .npy file, and an ndarray that is contiguous in either
// order.
using NamedArray = std::tuple<std::string, std::string, py::object>;

void EndStepWith(BoundEngine& self, const std::vector<NamedArray>& named, double preparation) {
  std::vector<simulation::Array> own;
  for (const auto& [name, dtype, array] : named) {
    const ArrayView view(array);
    if (!view.IsContiguous('A')) throw py::value_error("that array is not contiguous");
    const auto bytes = static_cast<size_t>(view.nbytes());
    own.push_back(
        {{name, dtype, {view.shape().begin(), view.shape().end()}, !view.IsContiguous('C'), bytes},
         {reinterpret_cast<std::byte*>(view.data()), bytes}});
  }
  self.Run([&](Engine& it) { return it.EndStep(std::move(own), absl::Seconds(preparation)); });
}

// REQUIRES: `array` is writable, and contiguous in C's order.
template <typename Call>
void ExchangeInPlace(BoundEngine& self, py::handle array, char kind, uint64_t item_bytes,
                     Call call) {
  const ArrayView view(array);
  uint64_t shape_hash = 0;
  for (const Py_ssize_t extent : view.shape()) shape_hash = 1'000'003 * shape_hash + extent + 1;
  const uint64_t count = view.nbytes() / std::max<uint64_t>(item_bytes, 1);
  self.Run([&](Engine& it) {
    return call(it.collectives(), view.data(), ElementType{kind, item_bytes}, count, shape_hash);
  });
}

}  // namespace

void BindSimulation(py::module_& module) {
  module.def("prefault", [](py::handle array) {
    if (const ArrayView view(array); view.IsContiguous('A'))
      simulation::Prefault(std::as_writable_bytes(std::span(view.data(), view.nbytes())));
  });
  py::class_<simulation::Job>(module, "SimulationJob")
      .def(py::init([](py::handle communicator, const std::string& command) {
        std::optional<hf_communicator> mpi;
        if (!communicator.is_none()) mpi = CommunicatorOf(communicator);
        return Unlocked([&] { return simulation::Job::Join(mpi, command); });
      }))
      .def_property_readonly("has_launcher",
                             [](const simulation::Job& job) { return job.settings.has_launcher; })
      .def_property_readonly("directory",
                             [](const simulation::Job& job) { return py::bytes(job.directory); });

  py::class_<BoundEngine>(module, "Engine")
      .def(py::init<const simulation::Job&, const PyClient&, uint64_t, std::vector<std::string>>())
      .def("close", &BoundEngine::Close)
      .def_property_readonly("rank",
                             [](BoundEngine& self) { return self.engine().collectives().rank(); })
      .def_property_readonly("ranks",
                             [](BoundEngine& self) { return self.engine().collectives().ranks(); })
      .def("part",
           [](BoundEngine& self, uint64_t count) {
             const simulation::Collectives& ranks = self.engine().collectives();
             const auto [begin, end] = simulation::ShareOf(count, ranks.rank(), ranks.ranks());
             return std::pair(begin, end);
           })
      .def("zeros",
           [](BoundEngine& self, const std::string& name, const std::string& dtype,
              const std::vector<uint64_t>& shape, bool fortran_order, uint64_t bytes,
              const std::string& metadata) {
             return self.Zeros({name, dtype, shape, fortran_order, bytes}, metadata);
           })
      .def("prepare_file",
           [](BoundEngine& self, const std::string& path, bool append) {
             return py::bytes(
                 self.Run([&](Engine& it) { return it.files().Prepare(path, append); }));
           })
      .def("begin_resume", BeginResume)
      .def("finish_resume",
           [](BoundEngine& self, const std::string& refusal) {
             return self.Run([&](Engine& it) {
               return it.FinishResume(refusal.empty() ? absl::OkStatus()
                                                      : absl::FailedPreconditionError(refusal));
             });
           })
      .def("checkpoint_due", [](BoundEngine& self) { return self.engine().checkpoint_due(); })
      .def("comparison_due", [](BoundEngine& self) { return self.engine().comparison_due(); })
      // False, and nothing is done, if a checkpoint is due.
      .def("end_plain_step",
           [](BoundEngine& self) {
             if (self.engine().checkpoint_due()) return false;
             self.Run([](Engine& it) { return it.EndStep(); });
             return true;
           })
      .def("end_step_with", EndStepWith)
      .def("leave_loop", &BoundEngine::LeaveLoop)
      .def("barrier",
           [](BoundEngine& self) {
             self.Run([](Engine& it) {
               return it.collectives().Meet({simulation::Collectives::Call::kBarrier});
             });
           })
      .def("reduce_float",
           [](BoundEngine& self, int reduction, double value) {
             self.Run([&](Engine& it) {
               return it.collectives().Reduce(static_cast<Reduction>(reduction),
                                              std::span(&value, 1));
             });
             return value;
           })
      .def("reduce",
           [](BoundEngine& self, int reduction, py::handle array, char kind, uint64_t item_bytes) {
             ExchangeInPlace(self, array, kind, item_bytes,
                             [&](simulation::Collectives& ranks, auto... values) {
                               return ranks.Reduce(static_cast<Reduction>(reduction), values...);
                             });
           })
      .def("broadcast",
           [](BoundEngine& self, int root, py::handle array, char kind, uint64_t item_bytes) {
             ExchangeInPlace(self, array, kind, item_bytes,
                             [&](simulation::Collectives& ranks, void* values, ElementType type,
                                 uint64_t count, uint64_t detail) {
                               return ranks.Broadcast(values, type, count, root, detail);
                             });
           });
}

}  // namespace headfirst::python
