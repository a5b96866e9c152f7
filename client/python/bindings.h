// What the parts of headfirst._core share.
#pragma once

#include <memory>
#include <mutex>
#include <string>

#include <absl/cleanup/cleanup.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "headfirst/client.h"

namespace headfirst::python {

namespace py = pybind11;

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
auto Unlocked(Call call) {
  const auto run = [&] {
    const absl::Cleanup relock = [thread = PyEval_SaveThread()] { Relock(thread); };
    return call();
  };
  return Check(run());
}

// A block that a Python handle and its views hold together.
struct SharedBlock {
  SharedBlock(Block&& taken, std::string directory)
      : block(std::move(taken)), dir(std::move(directory)) {}

  Block block;
  const std::string dir;
  std::mutex calling;  // Taken without the GIL.
};

// What every array and memoryview refers to. Its bytes stay for as long as it does.
struct Pin {
  std::shared_ptr<void> keeper;
  std::span<std::byte> bytes;
  SharedBlock* shared = nullptr;  // The keeper, unless that is an arena's object.
};

// headfirst.Block. Freeing it lets go of the block, which lasts until its views do too.
struct Handle {
  Handle(Block&& block, const std::string& dir)
      : shared(std::make_shared<SharedBlock>(std::move(block), dir)) {}

  // Raises if the handle is empty.
  const std::shared_ptr<SharedBlock>& Live() const;

  std::shared_ptr<SharedBlock> shared;
  std::shared_ptr<SharedBlock> kept_for_numpy;
};

void BindBlocks(py::module_& module);
void BindClient(py::module_& module);

}  // namespace headfirst::python
