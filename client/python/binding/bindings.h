// What the parts of headfirst._core share.
#pragma once

#include <atomic>
#include <map>
#include <memory>
#include <mutex>
#include <string>

#include <absl/cleanup/cleanup.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "client/python/binding/address_index.h"
#include "headfirst/client.h"
#include "headfirst/internal/fork_generation.h"

namespace headfirst::python {

namespace py = pybind11;

inline py::object Import(const char* module, const char* name) {
  return py::module_::import(module).attr(name);
}

// The text of its exception, with a remedy that a Python program can apply.
py::object MessageOf(const absl::Status& status);

// Raises the Python exception that suits a status, unless it is OK.
void Check(const absl::Status& status);

template <typename T>
T Check(absl::StatusOr<T> result) {
  Check(result.status());
  return *std::move(result);
}

// Takes the GIL back. If the interpreter is exiting, parks the thread instead.
void Relock(PyThreadState* thread) noexcept;

// Runs a call that may wait, while other Python threads run.
template <typename Call>
auto WithoutGil(Call call) {
  const absl::Cleanup relock = [thread = PyEval_SaveThread()] { Relock(thread); };
  return call();
}

// The same, and raises if the call fails.
template <typename Call>
auto Unlocked(Call call) {
  auto result = WithoutGil(call);
  // A signal handler may have raised, and the call have been answered all the same.
  if (PyErr_Occurred() != nullptr) throw py::error_already_set();
  return Check(std::move(result));
}

// The client that a block or an arena came from.
struct Origin {
  // What the package calls a Region.
  py::tuple Region() const {
    return py::make_tuple(py::bytes(dir), client.region_inode(), client.region_id());
  }

  Client client;
  std::string dir;
};

// A block that a Python handle and its views hold together.
struct SharedBlock final : Keeper {
  SharedBlock(Block&& taken, std::shared_ptr<const Origin> from)
      : block(std::move(taken)), origin(std::move(from)) {
    Relist();
  }

  void Relist() {
    List(block.as<std::byte>(), block.owned());
    grant = block.grant();
    ref = block.ref();
  }

  Block block;
  // Copies, guarded by the GIL, so that naming the block never waits for a call on it. What names
  // it changes only when it is resized, and then it has no pin.
  internal::Grant grant;
  BlockRef ref;
  const bool readonly = block.readonly();
  const std::shared_ptr<const Origin> origin;
  const uint64_t generation = internal::ForkGeneration();
  // Taken without the GIL. Recursive, because a signal handler may use the block in the middle of a
  // call on it. `calls` counts the calls that are under way.
  std::recursive_timed_mutex calling;
  int calls = 0;
};

// An object of an arena.
struct ArenaObject : Keeper {
  explicit ArenaObject(const Origin& from) : origin(from) {}

  const Origin& origin;
};

// What every array and memoryview refers to. Its bytes stay for as long as it does.
struct Pin {
  explicit Pin(std::shared_ptr<Keeper> kept)
      : keeper(std::move(kept)),
        bytes(keeper->bytes()),
        shared(dynamic_cast<SharedBlock*>(keeper.get())) {}

  bool readonly() const { return shared != nullptr && shared->readonly; }

  std::shared_ptr<Keeper> keeper;
  std::span<std::byte> bytes;
  SharedBlock* shared;  // The keeper, unless that is an ArenaObject.
};

// headfirst.Block. Freeing it lets go of the block, which lasts until its views do too.
struct Handle {
  Handle(Block&& block, std::shared_ptr<const Origin> origin)
      : shared(std::make_shared<SharedBlock>(std::move(block), std::move(origin))) {}

  // Raises if the handle is empty.
  const std::shared_ptr<SharedBlock>& Live() const;

  std::shared_ptr<SharedBlock> shared;
  std::shared_ptr<SharedBlock> kept_for_numpy;
};

struct PyClient {
  const Client& client() const { return origin->client; }

  std::shared_ptr<const Origin> origin;
  std::shared_ptr<std::atomic<bool>> closed;
  std::map<uint64_t, std::weak_ptr<SharedBlock>> adopted;  // By id.
};

// While this thread waits for room, a name or a peer: whether the handle that it waits through has
// been closed. Closing a client ends only such calls, so that its remaining arrays can still be
// sent and freed.
inline thread_local const std::atomic<bool>* waiting = nullptr;

// Whether this thread runs a signal handler in the middle of a call of the library. The handler
// must not wait without end for a mutex: that call may hold it, or hold up the thread that does.
inline thread_local bool in_signal_handler = false;

// The pin of an ndarray's bytes and the offset of its first element there, or None. The address
// decides. Where several handles have that address, the one that the array was made from is best.
py::object Locate(py::handle array);

void BindBlocks(py::module_& module);
void BindClient(py::module_& module);
void BindPipe(py::module_& module);
void BindQueue(py::module_& module);
void BindRecords(py::module_& module);
void BindSimulation(py::module_& module);
void BindSync(py::module_& module);

}  // namespace headfirst::python
