#include "client/python/plain.h"

#include <cstring>

#include <absl/container/inlined_vector.h>
#include <pybind11/numpy.h>

#include "client/python/items.h"

namespace headfirst::python {
namespace {

enum class Tag : char {
  kNone,
  kTrue,
  kFalse,
  kInt,
  kFloat,
  kBytes,
  kStr,
  kTuple,
  kList,
  kDict,
  kArray
};

constexpr int kMostDepth = 32;
constexpr int kMostDimensions = 32;
// NumPy's type numbers from bool to clongdouble, and that of float16.
constexpr int kLastNumberType = 16;
constexpr int kHalfType = 23;

// NumPy's own object for a type of numbers, which no other dtype is equal to in all respects.
PyObject* NumberType(int number) {
  static std::array<PyObject*, kHalfType + 1> types = {};
  if (number < 0 || (number > kLastNumberType && number != kHalfType)) return nullptr;
  if (types[number] == nullptr) types[number] = py::dtype(number).release().ptr();
  return types[number];
}

class Encoder {
 public:
  Encoder(std::string& out, size_t most) : out_(out), most_(most) {}

  bool Add(PyObject* value, int depth) {
    if (value == Py_None) return Put(Tag::kNone);
    if (PyBool_Check(value)) return Put(value == Py_True ? Tag::kTrue : Tag::kFalse);
    if (PyFloat_CheckExact(value)) return Put(Tag::kFloat) && Put(PyFloat_AS_DOUBLE(value));
    if (PyLong_CheckExact(value)) {
      int overflow = 0;
      const int64_t number = PyLong_AsLongLongAndOverflow(value, &overflow);
      return overflow == 0 && Put(Tag::kInt) && Put(number);
    }
    if (PyBytes_CheckExact(value))
      return Put(Tag::kBytes) && PutBytes(PyBytes_AS_STRING(value), PyBytes_GET_SIZE(value));
    if (PyUnicode_CheckExact(value)) {
      Py_ssize_t size = 0;
      const char* text = PyUnicode_AsUTF8AndSize(value, &size);
      if (text == nullptr) PyErr_Clear();  // It has a lone surrogate.
      return text != nullptr && Put(Tag::kStr) && PutBytes(text, size);
    }
    if (depth == kMostDepth || IsRepeat(value)) return false;
    if (PyTuple_CheckExact(value) || PyList_CheckExact(value)) return AddSequence(value, depth + 1);
    if (PyDict_CheckExact(value)) return AddDict(value, depth + 1);
    return py::type::handle_of(value).is(Types().ndarray) && AddArray(value);
  }

 private:
  template <typename Plain>
  bool Put(Plain value) {
    out_.append(reinterpret_cast<const char*>(&value), sizeof value);
    return true;
  }
  bool PutBytes(const char* bytes, Py_ssize_t size) {
    if (static_cast<size_t>(size) > most_) return false;
    Put(size);
    out_.append(bytes, size);
    return true;
  }

  // Pickling keeps an object that occurs twice as one.
  bool IsRepeat(PyObject* value) {
    constexpr size_t kMostCompared = 64;
    if (Py_REFCNT(value) == 1) return false;
    if (seen_.size() == kMostCompared || std::ranges::count(seen_, value) != 0) return true;
    seen_.push_back(value);
    return false;
  }

  bool AddSequence(PyObject* sequence, int depth) {
    const std::span items(PySequence_Fast_ITEMS(sequence), PySequence_Fast_GET_SIZE(sequence));
    return Put(PyList_Check(sequence) ? Tag::kList : Tag::kTuple) && Put(std::ssize(items)) &&
           std::ranges::all_of(items, [&](PyObject* item) { return Add(item, depth); });
  }

  bool AddDict(PyObject* dict, int depth) {
    Put(Tag::kDict);
    Put(PyDict_GET_SIZE(dict));
    PyObject* key = nullptr;
    PyObject* item = nullptr;
    for (Py_ssize_t position = 0; PyDict_Next(dict, &position, &key, &item);) {
      if (!Add(key, depth) || !Add(item, depth)) return false;
    }
    return true;
  }

  bool AddArray(PyObject* value) {
    const auto array = py::reinterpret_borrow<py::array>(value);
    const py::dtype type = array.dtype();
    const auto* data = static_cast<const std::byte*>(array.data());
    if (type.ptr() != NumberType(type.num()) || (array.flags() & py::array::c_style) == 0 ||
        array.ndim() > kMostDimensions || Keeper::Find(data) != nullptr) {
      return false;
    }
    Put(Tag::kArray);
    Put(static_cast<uint8_t>(type.num()));
    Put(static_cast<uint8_t>(array.ndim()));
    for (const Py_ssize_t extent : std::span(array.shape(), array.ndim())) Put(extent);
    return PutBytes(reinterpret_cast<const char*>(data), array.nbytes());
  }

  std::string& out_;
  const size_t most_;
  absl::InlinedVector<PyObject*, 8> seen_;
};

class Decoder {
 public:
  explicit Decoder(std::string_view bytes) : rest_(bytes) {}

  py::object Whole() {
    py::object value = Next(0);
    Require(rest_.empty());
    return value;
  }

 private:
  static void Require(bool holds) {
    if (!holds) throw py::value_error("the message was not made by send(): use recv_bytes()");
  }
  static py::object Made(PyObject* value) {
    if (value == nullptr) throw py::error_already_set();
    return py::reinterpret_steal<py::object>(value);
  }

  template <typename Plain>
  Plain Take() {
    Plain value;
    Require(rest_.size() >= sizeof value);
    std::memcpy(&value, rest_.data(), sizeof value);
    rest_.remove_prefix(sizeof value);
    return value;
  }
  // Of bytes or values, each of which takes at least a byte.
  Py_ssize_t TakeCount() {
    const auto count = Take<Py_ssize_t>();
    Require(count >= 0 && count <= std::ssize(rest_));
    return count;
  }
  std::string_view TakeBytes() {
    const Py_ssize_t size = TakeCount();
    return std::exchange(rest_, rest_.substr(size)).substr(0, size);
  }

  py::object Next(int depth) {
    Require(depth <= kMostDepth);
    switch (const Tag tag = Take<Tag>()) {
      case Tag::kNone:
        return py::none();
      case Tag::kTrue:
      case Tag::kFalse:
        return py::bool_(tag == Tag::kTrue);
      case Tag::kInt:
        return Made(PyLong_FromLongLong(Take<int64_t>()));
      case Tag::kFloat:
        return Made(PyFloat_FromDouble(Take<double>()));
      case Tag::kBytes:
      case Tag::kStr: {
        const std::string_view bytes = TakeBytes();
        const auto make =
            tag == Tag::kStr ? PyUnicode_FromStringAndSize : PyBytes_FromStringAndSize;
        return Made(make(bytes.data(), std::ssize(bytes)));
      }
      case Tag::kTuple:
      case Tag::kList:
        return NextSequence(tag == Tag::kList, depth + 1);
      case Tag::kDict:
        return NextDict(depth + 1);
      case Tag::kArray:
        return NextArray();
    }
    Require(false);
    return {};
  }

  py::object NextSequence(bool list, int depth) {
    const Py_ssize_t count = TakeCount();
    py::object sequence = Made(list ? PyList_New(count) : PyTuple_New(count));
    for (PyObject*& item : std::span(PySequence_Fast_ITEMS(sequence.ptr()), count))
      item = Next(depth).release().ptr();
    return sequence;
  }

  py::dict NextDict(int depth) {
    py::dict dict;
    for (Py_ssize_t count = TakeCount(); count > 0; --count) {
      const py::object key = Next(depth);
      dict[key] = Next(depth);
    }
    return dict;
  }

  py::object NextArray() {
    const auto type = py::reinterpret_borrow<py::dtype>(NumberType(Take<uint8_t>()));
    const int dimensions = Take<uint8_t>();
    Require(type && dimensions <= kMostDimensions);
    std::array<Py_intptr_t, kMostDimensions> shape;
    Py_ssize_t size = type.itemsize();
    for (Py_intptr_t& extent : std::span(shape).first(dimensions)) {
      extent = Take<Py_ssize_t>();
      Require(extent >= 0 && !__builtin_mul_overflow(size, extent, &size));
    }
    const std::string_view bytes = TakeBytes();
    Require(std::ssize(bytes) == size);
    const auto& numpy = py::detail::npy_api::get();
    py::object array =
        Made(numpy.PyArray_NewFromDescr_(numpy.PyArray_Type_, type.inc_ref().ptr(), dimensions,
                                         shape.data(), nullptr, nullptr, 0, nullptr));
    bytes.copy(py::detail::array_proxy(array.ptr())->data, bytes.size());
    return array;
  }

  std::string_view rest_;
};

}  // namespace

bool EncodePlain(py::handle value, std::string& message, size_t most) {
  Types();  // The first call imports.
  message.assign(1, kPlainMark);
  return Encoder(message, most).Add(value.ptr(), 0);
}

py::object DecodePlain(std::string_view message) { return Decoder(message.substr(1)).Whole(); }

}  // namespace headfirst::python
