// Barriers and locks. The package derives its classes from these.
#include "client/python/binding/member.h"

namespace headfirst::python {
namespace {

using py::literals::operator""_a;

// Returns when the daemon knows of every barrier and lock that this process has closed.
void FlushCloses() {
  for (const auto& [key, party] : std::exchange(Parties(), {})) {
    const std::shared_ptr<const Origin> origin = party.lock();
    if (origin == nullptr || key.first != internal::ForkGeneration()) continue;
    Unlocked([&] { return origin->client.GetStats().IgnoreError(), absl::OkStatus(); });
    if (PyErr_Occurred() != nullptr) throw py::error_already_set();  // From a signal's handler.
  }
}

// Its errors that say that the round was broken are also the standard library's for that.
uint32_t WaitAt(Member<Barrier>& self, py::handle timeout) {
  absl::Status broken;
  const uint32_t index =
      self.Wait([&, limit = Timeout(timeout)](const Barrier& it) -> absl::StatusOr<uint32_t> {
        absl::StatusOr<uint32_t> result = it.WaitWithIndex(limit);
        if (result.ok() || !absl::IsAborted(result.status())) return result;
        broken = result.status();
        return 0;
      });
  if (broken.ok()) return index;
  const py::object error = py::module_::import("headfirst._sync")
                               .attr("broken_barrier")(MessageOf(broken), PeerDied(broken));
  PyErr_SetObject(py::type::handle_of(error).ptr(), error.ptr());
  throw py::error_already_set();
}

void BindBarrier(py::module_& module) {
  using Self = Member<Barrier>;
  BindMember<Barrier>(module, "Barrier")
      .def(py::init([](const PyClient& owner, const std::string& name, uint32_t parties) {
        return Self(owner, "barrier",
                    [&](const Client& client) { return client.Barrier(name, parties); });
      }))
      .def("wait", WaitAt, "timeout"_a = py::none(),
           R"(wait(timeout=None)

Returns when all parties have called it, and gives each a different number from 0.

If an interrupted wait's round was completed meanwhile, that thread's next wait returns at once.

Args:
    timeout: Seconds, or None for no limit.

Raises:
    PeerDied: A party has died or left. The barrier can be used again.
    TimeoutError: The time is up. It names those who were missing, and breaks nothing.
    threading.BrokenBarrierError: The barrier was aborted or reset.)")
      .def(
          "abort", [](Self& self) { self.Use([](const Barrier& it) { return it.Abort(); }); },
          "abort()\n\nMakes every present and future wait raise BrokenBarrierError, until `reset`.")
      .def(
          "reset", [](Self& self) { self.Use([](const Barrier& it) { return it.Reset(); }); },
          "reset()\n\nMakes every present wait raise BrokenBarrierError, and undoes `abort`.")
      .def_property_readonly(
          "broken",
          [](Self& self) { return self.Use([](const Barrier& it) { return it.IsAborted(); }); },
          "Whether it has been aborted. A timeout or a death does not leave it broken.")
      .def_property_readonly(
          "n_waiting",
          [](Self& self) { return self.Use([](const Barrier& it) { return it.CountWaiting(); }); },
          "How many threads have arrived in the present round.")
      .def("_resize",
           [](Self& self, uint32_t parties) {
             self.Use([&](const Barrier& it) { return it.Resize(parties); });
           })
      .def("_join", [](Self& self) { self.Wait([](const Barrier& it) { return it.Join(); }); })
      .def("_expect_replacement",
           [](Self& self) { self.Use([](const Barrier& it) { return it.ExpectReplacement(); }); })
      .def_property_readonly(
          "parties",
          [](Self& self) {
            return self.Use([](const Barrier& it) -> absl::StatusOr<uint32_t> {
              if (const auto opened = it.CountWaiting(); !opened.ok()) return opened.status();
              return it.parties();
            });
          },
          "How many threads complete a round.");
}

// Unless it `raises`, not getting the lock in time gives false.
bool Acquire(Member<Lock>& self, absl::Duration timeout, bool recover, bool raises) {
  return self.Wait([&](const Lock& it) -> absl::StatusOr<bool> {
    absl::Status status = recover ? it.Recover(timeout) : it.Acquire(timeout);
    if (status.ok()) return true;
    // A lock that this thread holds would not be released in time either.
    const bool late = absl::IsDeadlineExceeded(status) ||
                      (absl::IsFailedPrecondition(status) && timeout != absl::InfiniteDuration());
    if (late && !raises) return false;
    return status;
  });
}

bool AcquirePlainly(Member<Lock>& self) {
  return Acquire(self, absl::InfiniteDuration(), /*recover=*/false, /*raises=*/true);
}

// acquire(timeout=None, recover=False), in which a timeout raises.
bool AcquireWithin(Member<Lock>& self, py::handle timeout, py::handle recover) {
  // Anything else is likely to be the timeout of an acquire(1, 5).
  if (!recover.is_none() && !recover.equal(py::bool_(true)) && !recover.equal(py::bool_(false)))
    throw py::type_error("recover is True or False: for acquire(block, timeout), so is block");
  return Acquire(self, Timeout(timeout), recover.cast<bool>(), /*raises=*/true);
}

// The standard library's acquire(block, timeout). To threading a timeout of -1 is none, and to
// multiprocessing every negative one is 0.
bool AcquireOrNot(Member<Lock>& self, bool block, py::handle timeout, bool recover,
                  bool as_threading) {
  absl::Duration limit = absl::ZeroDuration();
  if (block && as_threading && timeout.equal(py::int_(-1))) {
    limit = absl::InfiniteDuration();
  } else if (block && (timeout.is_none() || !(timeout < py::int_(0)))) {
    limit = Timeout(timeout);
  }
  return Acquire(self, limit, recover, /*raises=*/false);
}

// Tells the two apart. A first argument that is True or False is `block`.
bool AcquireAsAsked(Member<Lock>& self, const py::args& arguments, const py::kwargs& keywords) {
  size_t position = 0;
  size_t keywords_used = 0;
  const auto keyword = [&](const char* name) -> py::handle {
    if (keywords_used == keywords.size()) return {};
    PyObject* value = PyDict_GetItemString(keywords.ptr(), name);
    keywords_used += value != nullptr;
    return value;
  };
  const auto is_flag = [&](size_t i) {
    return i < arguments.size() && PyBool_Check(arguments[i].ptr());
  };
  const auto next = [&](const char* name) -> py::handle {
    if (position < arguments.size()) return arguments[position++].ptr();
    const py::handle value = keyword(name);
    return value ? value : Py_None;
  };
  py::handle block;
  bool as_threading = true;
  if (is_flag(0)) block = next("block");
  // Before a second flag, which is `recover`, the first one stands for the timeout too.
  const py::handle timeout = block && is_flag(1) ? py::handle(Py_None) : next("timeout");
  const py::handle recover = next("recover");
  if (arguments.empty() && !(block = keyword("blocking"))) {
    block = keyword("block");
    as_threading = false;
  }
  if (position != arguments.size() || keywords_used != keywords.size()) {
    throw py::type_error(
        "acquire() takes (timeout=None, recover=False) or (block, timeout=None, recover=False)");
  }
  if (!block) return AcquireWithin(self, timeout, recover);
  return AcquireOrNot(self, py::bool_(py::reinterpret_borrow<py::object>(block)), timeout,
                      py::bool_(py::reinterpret_borrow<py::object>(recover)), as_threading);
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
      .def("acquire", AcquirePlainly)
      .def("acquire", AcquireAsAsked,
           R"(acquire(timeout=None, recover=False)

Waits for the lock, takes it and returns True.

With ``block`` or ``blocking`` first, as in the standard library, it returns False in the place of
raising TimeoutError.

Args:
    timeout: Seconds, or None for no limit.
    recover: Whether to take it from a dead holder too. Mend the data before releasing it.

Raises:
    PeerDied: Its holder has died, and nobody has recovered it.
    TimeoutError: The time is up. It names the holder.
    RuntimeError: This thread holds it already.)")
      .def("release", Release,
           "release()\n\nGives it up. It is a RuntimeError unless this thread holds it.")
      .def(
          "locked",
          [](Self& self) { return self.Use([](const Lock& it) { return it.IsLocked(); }); },
          "locked()\n\nTells whether a thread holds it, or it awaits recovery.")
      .def("__enter__",
           [](Self& self) {
             const bool acquired = AcquirePlainly(self);
             self.entered_in = internal::ForkGeneration();
             return acquired;
           })
      // A child that was forked inside the block leaves the lock to its parent.
      .def("__exit__", [](Self& self, const py::args&) {
        if (self.entered_in == internal::ForkGeneration()) Release(self);
      });
}

}  // namespace

void BindSync(py::module_& module) {
  module.def("flush_closes", FlushCloses);
  BindBarrier(module);
  BindLock(module);
}

}  // namespace headfirst::python
