// headfirst._core: the C++ library, for the package around it.
#include <cxxabi.h>
#include <unistd.h>

#include "client/python/binding/bindings.h"
#include "headfirst/internal/remedy.h"
#include "headfirst/size.h"

namespace headfirst::python {
namespace {

PyObject* ExceptionFor(absl::StatusCode code) {
  using enum absl::StatusCode;
  switch (code) {
    case kResourceExhausted:
      return PyExc_MemoryError;
    case kPermissionDenied:
      return PyExc_PermissionError;
    case kDeadlineExceeded:
      return PyExc_TimeoutError;
    case kNotFound:
      return PyExc_KeyError;
    case kAlreadyExists:
      return PyExc_FileExistsError;
    case kInvalidArgument:
      return PyExc_ValueError;
    case kUnavailable:
    case kUnauthenticated:
      return PyExc_ConnectionError;
    default:
      return PyExc_RuntimeError;
  }
}

}  // namespace

// Python would end the thread by unwinding it, through destructors that need the GIL.
void Relock(PyThreadState* thread) noexcept {
  try {
    PyEval_RestoreThread(thread);
  } catch (const abi::__forced_unwind&) {
    for (;;) pause();
  }
}

py::object MessageOf(const absl::Status& status) {
  const auto payload = [&](absl::string_view name, absl::string_view otherwise) {
    return std::string(status.GetPayload(name).value_or(absl::Cord(otherwise)));
  };
  return py::module_::import("headfirst._errors")
      .attr("with_remedy")(
          py::bytes(payload(internal::kCausePayload, status.message())),
          payload(internal::kRemedyPayload, absl::StatusCodeToString(status.code())));
}

void Check(const absl::Status& status) {
  if (status.ok()) return;
  // An interrupted call has left the signal handler's exception.
  if (PyErr_Occurred() == nullptr) {
    const py::object message = MessageOf(status);
    if (const std::optional<Owner> owner = PeerDied(status)) {
      const py::object kind = py::module_::import("headfirst._errors").attr("PeerDied");
      PyErr_SetObject(kind.ptr(), kind(message, *owner).ptr());
    } else {
      PyErr_SetObject(ExceptionFor(status.code()), message.ptr());
    }
  }
  throw py::error_already_set();
}

}  // namespace headfirst::python

PYBIND11_MODULE(_core, module) {
  // Its signatures name C++ types. A public call's docstring begins with one in Python's terms.
  pybind11::options options;
  options.disable_function_signatures();
  module.attr("VERSION") = HEADFIRST_VERSION;
  module.def("parse_size", [](const std::string& text) {
    return headfirst::python::Check(headfirst::ParseSize(text));
  });
  headfirst::python::BindRecords(module);
  headfirst::python::BindBlocks(module);
  headfirst::python::BindClient(module);
  headfirst::python::BindPipe(module);
  headfirst::python::BindQueue(module);
  headfirst::python::BindSimulation(module);
  headfirst::python::BindSync(module);
}
