// Clients, arenas, and what the daemon tells of itself.
#include <unistd.h>

#include <map>

#include "client/process/launcher.h"
#include "client/python/binding/bindings.h"
#include "client/python/binding/room.h"
#include "client/session/flusher.h"
#include "client/session/session.h"
#include "core/support/directory.h"
#include "core/support/kernel.h"
#include "headfirst/arena.h"

namespace headfirst::python {
namespace {

// An Arena for many Python threads. A signal handler that has interrupted a call leaves it alone.
class PyArena : public std::enable_shared_from_this<PyArena> {
 public:
  explicit PyArena(const PyClient& owner) : origin_(owner.origin), closed_(owner.closed) {}
  PyArena(const PyArena&) = delete;
  ~PyArena() { Own(); }

  // Room may come from this arena's own arrays, which the daemon cannot see, so a `wait` is here.
  Pin Allocate(uint64_t size, uint64_t alignment, double wait) {
    if (in_signal_handler) {
      Block block = TakeRoom([&] { return origin_->client.Allocate(size, {alignment}); });
      return Pin(Handle(std::move(block), origin_).shared);
    }
    const absl::Cleanup catch_up = [&] { Free(nullptr); };
    void* object = TakeRoom(
        [&, &state = Own()] {
          const std::lock_guard lock(state.mutex);
          return state.arena.Allocate(size, alignment);
        },
        DropWait(wait, closed_.get()));
    return Pin(std::make_shared<Object>(shared_from_this(),
                                        std::span(static_cast<std::byte*>(object), size)));
  }

  void Trim() {
    if (in_signal_handler) return;
    Free(nullptr);
    const absl::Cleanup catch_up = [&] { Free(nullptr); };
    Unlocked([&state = Own()] {
      const std::lock_guard lock(state.mutex);
      return state.arena.Trim(), absl::OkStatus();
    });
  }

  // As it was when no call was last under way.
  std::pair<uint64_t, uint64_t> Usage() {
    Free(nullptr);
    return Own().usage;
  }

 private:
  struct State {
    explicit State(const Client& client) : arena(client) {}

    const uint64_t generation = internal::ForkGeneration();
    std::vector<void*> dropped;           // Guarded by the GIL.
    std::pair<uint64_t, uint64_t> usage;  // Likewise.
    std::mutex mutex;                     // Waited for only without the GIL.
    Arena arena;
  };

  struct Object final : ArenaObject {
    Object(std::shared_ptr<PyArena> from, std::span<std::byte> bytes)
        : ArenaObject(*from->origin_), arena(std::move(from)) {
      List(bytes, /*owned=*/true);
    }
    ~Object() override {
      if (generation == internal::ForkGeneration()) arena->Free(bytes().data());
    }

    const std::shared_ptr<PyArena> arena;
    const uint64_t generation = internal::ForkGeneration();
  };

  // What a forked child inherits may be locked or half-changed, so there it is left as it is.
  State& Own() {
    if (state_->generation != internal::ForkGeneration())
      std::ignore = std::exchange(state_, std::make_unique<State>(origin_->client)).release();
    return *state_;
  }

  // An array's end must not wait for another thread's allocation, so that finishes the job.
  void Free(void* object) {
    State& state = Own();
    if (object != nullptr) state.dropped.push_back(object);
    if (in_signal_handler) return;
    const std::unique_lock lock(state.mutex, std::try_to_lock);
    if (!lock) return;
    for (void* done : state.dropped) state.arena.Free(done).IgnoreError();
    state.dropped.clear();
    state.usage = {state.arena.used_bytes(), state.arena.held_bytes()};
  }

  const std::shared_ptr<const Origin> origin_;
  const std::shared_ptr<std::atomic<bool>> closed_;  // Whether the client is.
  std::unique_ptr<State> state_ = std::make_unique<State>(origin_->client);
};

PyClient Connect(const std::string& dir, const std::string& label, double timeout, double wait,
                 bool inherit, bool lane) {
  const auto closed = std::make_shared<std::atomic<bool>>(false);
  const auto interrupted = [closed] {
    if (waiting != nullptr && (*waiting || *closed)) return true;
    if (kernel::ThreadId() != getpid()) return false;  // The main thread gets the signals.
    const py::gil_scoped_acquire held;
    const absl::Cleanup restore = [was = std::exchange(waiting, nullptr)] { waiting = was; };
    const absl::Cleanup leave = [was = std::exchange(in_signal_handler, true)] {
      in_signal_handler = was;
    };
    // No handler may run while an earlier one's exception is on its way.
    return PyErr_Occurred() == nullptr && PyErr_CheckSignals() != 0;
  };
  const ClientOptions options = {.dir = Check(ResolveDirectory(dir)),
                                 .label = label,
                                 .timeout = absl::Seconds(timeout),
                                 .wait_for_daemon = absl::Seconds(wait),
                                 .interrupted = interrupted,
                                 .inherit = inherit,
                                 .lane = lane};
  Client client = Unlocked([&] { return Client::Connect(options); });
  return {std::make_shared<const Origin>(Origin{std::move(client), options.dir}), closed};
}

template <typename Call>
Handle Gain(const PyClient& self, Call call) {
  return {Unlocked([&] { return call(self.client()); }), self.origin};
}

// Runs a call that may wait, and that closing the client ends.
template <typename Call>
absl::StatusOr<Block> UntilClosed(const PyClient& self, Call call) {
  const absl::Cleanup restore = [was = std::exchange(waiting, self.closed.get())] {
    waiting = was;
  };
  absl::StatusOr<Block> block = call();
  if (!absl::IsCancelled(block.status()) || !*self.closed) return block;
  return absl::InvalidArgumentError("the client was closed while this call waited");
}

Handle Allocate(const PyClient& self, uint64_t size, uint64_t alignment, double wait) {
  const auto allocate = [&] {
    return self.client().Allocate(size, {alignment, absl::Seconds(wait)});
  };
  return {TakeRoom([&] { return UntilClosed(self, allocate); }), self.origin};
}

absl::StatusOr<Block> WithMetadata(absl::StatusOr<Block> block, const std::string& metadata) {
  if (!block.ok() || metadata.empty()) return block;
  return Block(block->TakeGrant(), metadata);
}

// Two owning handles on one block would free it under each other.
Handle Adopt(PyClient& self, uint64_t offset, uint64_t id, uint64_t length) {
  if (const auto earlier = self.adopted[id].lock(); earlier && earlier->block.owned()) {
    throw py::value_error("this receipt has been adopted already: use what that gave");
  }
  Handle handle = Gain(self, [&](const Client& client) {
    return client.Adopt({offset, id, length});
  });
  self.adopted[id] = handle.shared;
  if (self.adopted.size() % 1024 == 0) {
    std::erase_if(self.adopted, [](const auto& entry) { return entry.second.expired(); });
  }
  return handle;
}

std::vector<Handle> AllocateMany(const PyClient& self, const std::vector<uint64_t>& sizes,
                                 uint64_t alignment) {
  std::vector<Handle> handles;
  for (Block& block : TakeRoom([&] { return self.client().AllocateMany(sizes, alignment); })) {
    handles.emplace_back(std::move(block), self.origin);
  }
  return handles;
}

void FreeMany(const PyClient& self, const std::vector<Handle*>& handles) {
  if (std::ranges::count(handles, nullptr) != 0) throw py::type_error("None is not a block");
  std::vector<Block> blocks;
  for (Handle* handle : handles) {
    const std::shared_ptr<SharedBlock> shared = std::move(handle->shared);
    if (shared.use_count() == 1) blocks.push_back(std::move(shared->block));
  }
  Unlocked([&] { return self.client().FreeMany(blocks); });
}

}  // namespace

void BindClient(py::module_& module) {
  module.def("pause_flushers", [] { WithoutGil(internal::Flusher::PauseAll); });
  module.def("label_with_rank", internal::LabelWithRank);
  module.def("resume_flushers", internal::Flusher::ResumeAll);
  const auto ask = [](auto get) {
    return [get](const PyClient& self) { return Unlocked([&] { return (self.client().*get)(); }); };
  };
  py::class_<PyClient>(module, "Client")
      .def(py::init(&Connect))
      .def_property_readonly("region", [](const PyClient& self) { return self.origin->Region(); })
      // The same owner, but closed apart.
      .def("another",
           [](const PyClient& self) {
             return PyClient{self.origin, std::make_shared<std::atomic<bool>>(false)};
           })
      .def("end_waits", [](const PyClient& self) { *self.closed = true; })
      .def("add_to_label",
           [](const PyClient& self, const std::string& suffix) {
             internal::Session* session =
                 Unlocked([&] { return SessionOf(self.client()).Current(); });
             const std::string label = session->owner().label + suffix;
             if (label.size() <= kMaxLabelBytes) Unlocked([&] { return session->SetLabel(label); });
           })
      .def("resolve",
           [](const PyClient& self, uint64_t offset, uint64_t id, uint64_t length, bool readonly,
              const std::string& metadata) {
             return Gain(self, [&](const Client& client) {
               return WithMetadata(
                   client.Resolve({offset, id, length, client.region_id(), readonly}), metadata);
             });
           })
      .def("allocate", Allocate)
      // An array needs only the pin, and a Python object for the handle would cost as much again.
      .def("allocate_pin",
           [](const PyClient& self, uint64_t size, uint64_t alignment, double wait) {
             return Pin(Allocate(self, size, alignment, wait).shared);
           })
      // None at once if there is no room.
      .def("try_allocate_pin",
           [](const PyClient& self, uint64_t size, uint64_t alignment) -> std::optional<Pin> {
             auto block = WithoutGil([&] { return self.client().Allocate(size, {alignment}); });
             if (absl::IsResourceExhausted(block.status())) return std::nullopt;
             return Pin(Handle(Check(std::move(block)), self.origin).shared);
           })
      .def(
          "open",
          [](const PyClient& self, const std::string& name, double wait, bool take, bool readonly) {
            return Gain(self, [&](const Client& client) {
              return UntilClosed(self, [&] {
                return client.Open(name, {absl::Seconds(wait), take, readonly});
              });
            });
          })
      .def("open_or_create",
           [](const PyClient& self, const std::string& name, uint64_t size,
              const std::string& metadata) {
             return Gain(self, [&](const Client& client) {
               return UntilClosed(
                   self, [&] { return client.OpenOrCreate(name, size, {.metadata = metadata}); });
             });
           })
      .def("adopt", Adopt)
      .def("borrow",
           [](const PyClient& self, uint64_t offset, uint64_t length, uint64_t lender,
              uint64_t ticket, const std::string& metadata) {
             return Gain(self, [&](const Client& client) {
               return WithMetadata(client.Borrow({offset, length, lender, ticket}), metadata);
             });
           })
      .def("unpublish",
           [](const PyClient& self, const std::string& name) {
             Unlocked([&] { return self.client().Unpublish(name); });
           })
      .def("allocate_many", AllocateMany)
      .def("free_many", FreeMany)
      .def("identify", ask(&Client::Identify))
      .def("stats", ask(&Client::GetStats))
      .def("layout", ask(&Client::GetLayout))
      .def("owners", ask(&Client::ListOwners))
      .def("verify", ask(&Client::Verify));

  py::class_<PyArena, std::shared_ptr<PyArena>>(module, "Arena")
      .def(py::init([](const PyClient& owner) { return std::make_shared<PyArena>(owner); }))
      .def("allocate", &PyArena::Allocate)
      .def("trim", &PyArena::Trim)
      .def("usage", &PyArena::Usage);
}

}  // namespace headfirst::python
