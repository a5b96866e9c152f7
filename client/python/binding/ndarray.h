// NumPy's arrays, through the buffer protocol and their public attributes. Use it with the GIL.
//
// <pybind11/numpy.h> must not be included anywhere: it mirrors the structures of the NumPy that
// its own release knew, and misreads those of a later one without an error.
#pragma once

#include <span>

#include "client/python/binding/bindings.h"

namespace headfirst::python {

// What is used of NumPy, looked up once.
struct NumPyTypes {
  py::object ndarray = Import("numpy", "ndarray");
  py::object empty = Import("numpy", "empty");
  py::object base_of_array = ndarray.attr("base");  // The descriptors of its attributes.
  py::object dtype_of_array = ndarray.attr("dtype");
};

inline const NumPyTypes& Types() {
  // Guarded by the GIL. A static's own guard would deadlock if an import let another thread run.
  static const NumPyTypes* types = nullptr;
  if (types == nullptr) types = new NumPyTypes;
  return *types;
}

inline bool IsArray(py::handle value) {
  return PyObject_TypeCheck(value.ptr(), reinterpret_cast<PyTypeObject*>(Types().ndarray.ptr()));
}

// An array as numpy.ndarray itself describes it, so no code of a subclass runs.
class ArrayView {
 public:
  // Raises TypeError unless it is an array. No format is asked for, so any dtype will do.
  explicit ArrayView(py::handle array) {
    if (!IsArray(array)) throw py::type_error("that is not a NumPy array");
    const auto* type = reinterpret_cast<PyTypeObject*>(Types().ndarray.ptr());
    if (type->tp_as_buffer->bf_getbuffer(array.ptr(), &buffer_, PyBUF_STRIDES) != 0)
      throw py::error_already_set();
  }
  ArrayView(const ArrayView&) = delete;
  // ndarray has no function that releases a buffer, and a subclass's is not for this one.
  ~ArrayView() { Py_DECREF(buffer_.obj); }

  py::handle object() const { return buffer_.obj; }
  py::object dtype() const { return Get(Types().dtype_of_array, object()); }
  // The first element, and the size of all elements together.
  char* data() const { return static_cast<char*>(buffer_.buf); }
  Py_ssize_t nbytes() const { return buffer_.len; }
  std::span<const Py_ssize_t> shape() const { return {buffer_.shape, dimensions()}; }
  std::span<const Py_ssize_t> strides() const { return {buffer_.strides, dimensions()}; }
  bool readonly() const { return buffer_.readonly != 0; }
  // `order` is 'C', 'F', or 'A' for either.
  bool IsContiguous(char order) const { return PyBuffer_IsContiguous(&buffer_, order) != 0; }

  // The end of its chain of bases: what exports its bytes, or None.
  py::object Exporter() const {
    py::object base = Get(Types().base_of_array, object());
    while (IsArray(base)) base = Get(Types().base_of_array, base);
    return base;
  }

 private:
  static py::object Get(py::handle descriptor, py::handle array) {
    PyObject* value =
        Py_TYPE(descriptor.ptr())->tp_descr_get(descriptor.ptr(), array.ptr(), nullptr);
    if (value == nullptr) throw py::error_already_set();
    return py::reinterpret_steal<py::object>(value);
  }
  size_t dimensions() const { return buffer_.ndim; }

  Py_buffer buffer_ = {};
};

}  // namespace headfirst::python
