// Barriers, locks and queues. The package derives its classes from these.
#include <absl/strings/str_cat.h>

#include "client/python/bindings.h"

namespace headfirst::python {
namespace {

using py::literals::operator""_a;

absl::Duration Timeout(py::handle seconds) {
  if (seconds.is_none() || seconds.ptr() == Py_True) return absl::InfiniteDuration();
  const double number = PyFloat_AsDouble(seconds.ptr());
  if (PyErr_Occurred() != nullptr) throw py::error_already_set();
  if (number >= 0) return absl::Seconds(number);
  throw py::value_error(absl::StrCat("cannot wait ", number, " seconds: give 0 or more, or None"));
}

// The clients that have opened a barrier or a lock, by fork generation. Guarded by the GIL.
auto& Parties() {
  static auto& parties =
      *new std::map<std::pair<uint64_t, const Origin*>, std::weak_ptr<const Origin>>;
  return parties;
}

// Returns when the daemon knows of every barrier and lock that this process has closed.
void FlushCloses() {
  for (const auto& [key, party] : std::exchange(Parties(), {})) {
    const std::shared_ptr<const Origin> origin = party.lock();
    if (origin == nullptr || key.first != internal::ForkGeneration()) continue;
    Unlocked([&] { return origin->client.GetStats().IgnoreError(), absl::OkStatus(); });
  }
}

// A Barrier, Lock or Queue that one thread can close while others use it.
template <typename T>
class Member {
 public:
  template <typename Open>
  Member(const PyClient& client, const char* kind, Open open)
      : kind_(kind),
        origin_(client.origin),
        client_closed_(client.closed),
        handle_(Unlocked([&] { return open(client.client()); })) {
    NoteUse();
  }

  bool closed() const { return *closed_; }
  const std::shared_ptr<const Origin>& origin() const { return origin_; }

  void Close() {
    *closed_ = true;
    handle_ = {};
    origin_ = nullptr;
  }

  // Runs a call that waits for no peer, and so is allowed after the client is closed.
  template <typename Call>
  auto Use(Call call) {
    const T handle = Live();
    return Unlocked([&] { return call(handle); });
  }

  // Runs a call that ends if this handle or its client is closed.
  template <typename Call>
  auto Wait(Call call) {
    if (*client_closed_) throw py::value_error("the client is closed: connect again");
    return Use([&](const T& handle) -> decltype(call(handle)) {
      const absl::Cleanup restore = [was = std::exchange(waiting, &*closed_)] { waiting = was; };
      auto result = call(handle);
      if (result.ok() || !absl::IsCancelled(StatusOf(result))) return result;
      if (!*closed_ && !*client_closed_) return result;
      return absl::InvalidArgumentError(absl::StrCat("the ", *client_closed_ ? "client" : kind_,
                                                     " was closed while this call waited"));
    });
  }

 private:
  static const absl::Status& StatusOf(const absl::Status& status) { return status; }
  template <typename Value>
  static const absl::Status& StatusOf(const absl::StatusOr<Value>& result) {
    return result.status();
  }

  const T& Live() {
    if (*closed_) throw py::value_error(absl::StrCat("the ", kind_, " is closed: open it again"));
    if (generation_ != internal::ForkGeneration()) NoteUse();
    return handle_;
  }

  void NoteUse() {
    generation_ = internal::ForkGeneration();
    if (std::is_same_v<T, Queue>) return;
    std::erase_if(Parties(), [](const auto& entry) { return entry.second.expired(); });
    Parties()[{generation_, origin_.get()}] = origin_;
  }

  const char* kind_;
  std::shared_ptr<const Origin> origin_;
  std::shared_ptr<std::atomic<bool>> client_closed_;
  std::unique_ptr<std::atomic<bool>> closed_ = std::make_unique<std::atomic<bool>>(false);
  T handle_;  // Guarded by the GIL. Each call has a copy.
  uint64_t generation_ = 0;
};

template <typename T>
py::class_<Member<T>> BindMember(py::module_& module, const char* name) {
  return py::class_<Member<T>>(module, name)
      .def_property_readonly("closed", &Member<T>::closed)
      .def("close", &Member<T>::Close, "Ends this handle's waits, and lets go of it.");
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

void Put(Member<Queue>& self, const py::bytes& metadata, const std::vector<Pin>& pins,
         py::handle timeout) {
  const absl::string_view bytes(PyBytes_AS_STRING(metadata.ptr()),
                                static_cast<size_t>(PyBytes_GET_SIZE(metadata.ptr())));
  self.Wait([&, limit = Timeout(timeout)](const Queue& queue) {
    // Copies of the handles, so that other threads can use those while a full queue is waited for.
    std::vector<Block> copies;
    std::vector<const Block*> blocks;
    const absl::Cleanup disown = [&] {
      for (Block& copy : copies) copy.TakeGrant();
    };
    copies.reserve(pins.size());
    blocks.reserve(pins.size());
    for (const Pin& pin : pins) {
      if (pin.shared == nullptr) return absl::InvalidArgumentError("an arena's object is no block");
      std::unique_lock lock(pin.shared->calling, std::defer_lock);
      if (pin.shared->generation == internal::ForkGeneration()) lock.lock();
      blocks.push_back(&copies.emplace_back(pin.shared->block.grant()));
    }
    return queue.Put(bytes, blocks, limit);
  });
}

py::list Handles(QueueMessage& message, const std::shared_ptr<const Origin>& origin) {
  py::list handles;
  for (Block& block : message.blocks) handles.append(Handle(std::move(block), origin));
  return handles;
}

void BindQueue(py::module_& module) {
  using Self = Member<Queue>;
  py::class_<Job>(module, "Job").def("end", [](Job& self, bool requeue) {
    Job job = std::move(self);
    Unlocked([&] { return requeue ? job.Requeue() : job.Ack(); });
  });
  BindMember<Queue>(module, "Queue")
      .def(py::init([](const PyClient& owner, const std::string& name, uint32_t maxsize) {
        return Self(owner, "queue",
                    [&](const Client& client) { return client.Queue(name, maxsize); });
      }))
      .def("_put", Put)
      .def("_get",
           [](Self& self, py::handle timeout) {
             const std::shared_ptr<const Origin> origin = self.origin();
             QueueMessage message =
                 self.Wait([limit = Timeout(timeout)](const Queue& it) { return it.Get(limit); });
             return py::make_tuple(py::bytes(message.metadata), Handles(message, origin));
           })
      .def("_get_job", [](Self& self, py::handle timeout) {
        const std::shared_ptr<const Origin> origin = self.origin();
        Job job =
            self.Wait([limit = Timeout(timeout)](const Queue& it) { return it.GetJob(limit); });
        const py::bytes metadata(job.message().metadata);
        const py::list blocks = Handles(job.message(), origin);
        const uint32_t deliveries = job.message().deliveries;
        return py::make_tuple(std::move(job), metadata, blocks, deliveries);
      });
}

}  // namespace

void BindCoordination(py::module_& module) {
  module.def("flush_closes", FlushCloses);
  BindBarrier(module);
  BindLock(module);
  BindQueue(module);
}

}  // namespace headfirst::python
