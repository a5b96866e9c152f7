// Barriers and locks. The package derives its classes from these.
#include "client/python/member.h"

namespace headfirst::python {
namespace {

using py::literals::operator""_a;

// Returns when the daemon knows of every barrier and lock that this process has closed.
void FlushCloses() {
  for (const auto& [key, party] : std::exchange(Parties(), {})) {
    const std::shared_ptr<const Origin> origin = party.lock();
    if (origin == nullptr || key.first != internal::ForkGeneration()) continue;
    Unlocked([&] { return origin->client.GetStats().IgnoreError(), absl::OkStatus(); });
  }
}

void BindBarrier(py::module_& module) {
  using Self = Member<Barrier>;
  BindMember<Barrier>(module, "Barrier")
      .def(py::init([](const PyClient& owner, const std::string& name, uint32_t parties) {
        return Self(owner, "barrier",
                    [&](const Client& client) { return client.Barrier(name, parties); });
      }))
      .def(
          "wait",
          [](Self& self, py::handle timeout) {
            self.Wait([limit = Timeout(timeout)](const Barrier& it) { return it.Wait(limit); });
          },
          "timeout"_a = py::none(), "Returns when all parties have called it, or raises PeerDied.")
      .def("_resize",
           [](Self& self, uint32_t parties) {
             self.Use([&](const Barrier& it) { return it.Resize(parties); });
           })
      .def("_join", [](Self& self) { self.Wait([](const Barrier& it) { return it.Join(); }); })
      .def_property_readonly("parties", [](Self& self) {
        return self.Use([](const Barrier& it) -> absl::StatusOr<uint32_t> {
          if (absl::Status joined = it.Join(); !joined.ok()) return joined;
          return it.parties();
        });
      });
}

void Acquire(Member<Lock>& self, py::handle timeout, bool recover) {
  self.Wait([recover, limit = Timeout(timeout)](const Lock& it) {
    return recover ? it.Recover(limit) : it.Acquire(limit);
  });
}

void Release(Member<Lock>& self) {
  self.Use([](const Lock& it) { return it.Release(); });
}

// `with` is bound here, so that no KeyboardInterrupt can come between it and the lock.
void BindLock(py::module_& module) {
  using Self = Member<Lock>;
  BindMember<Lock>(module, "Lock")
      .def(py::init([](const PyClient& owner, const std::string& name) {
        return Self(owner, "lock", [&](const Client& client) { return client.Lock(name); });
      }))
      .def("acquire", Acquire, "timeout"_a = py::none(), "recover"_a = false,
           "Raises PeerDied if its holder died, unless `recover` is set.")
      .def("release", Release)
      .def("__enter__", [](Self& self) { Acquire(self, py::none(), /*recover=*/false); })
      .def("__exit__", [](Self& self, const py::args&) { Release(self); });
}

}  // namespace

void BindSync(py::module_& module) {
  module.def("flush_closes", FlushCloses);
  BindBarrier(module);
  BindLock(module);
}

}  // namespace headfirst::python
