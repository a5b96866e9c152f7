#include "client/python/binding/plain.h"

#include <cstring>

#include <absl/container/inlined_vector.h>

#include "client/python/binding/ndarray.h"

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

// NumPy's own object for a type of numbers, which no other dtype is equal to in all respects.
struct NumberType {
  py::handle dtype;
  Py_ssize_t itemsize = 0;
};

// A type travels as the place of its character here.
constexpr std::string_view kNumberCodes = "?bBhHiIlLqQfdgFDG      e";

const auto& NumberTypes() {
  static std::array<NumberType, kNumberCodes.size()> types = {};  // Guarded by the GIL.
  for (size_t i = 0; !types.back().dtype; ++i) {
    if (kNumberCodes[i] == ' ') continue;
    py::object dtype = Import("numpy", "dtype")(kNumberCodes.substr(i, 1));
    const auto itemsize = dtype.attr("itemsize").cast<Py_ssize_t>();
    types[i] = {dtype.release(), itemsize};
  }
  return types;
}

class PlainEncoder {
 public:
  PlainEncoder(std::string& out, size_t most) : out_(out), most_(most) {}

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
    const ArrayView array(value);
    const auto& types = NumberTypes();
    const auto* type = std::ranges::find(types, array.dtype().ptr(),
                                         [](const NumberType& one) { return one.dtype.ptr(); });
    if (type == types.end() || !array.IsContiguous('C') || array.shape().size() > kMostDimensions ||
        Keeper::Find(reinterpret_cast<const std::byte*>(array.data())) != nullptr) {
      return false;
    }
    Put(Tag::kArray);
    Put(static_cast<uint8_t>(type - types.begin()));
    Put(static_cast<uint8_t>(array.shape().size()));
    for (const Py_ssize_t extent : array.shape()) Put(extent);
    return PutBytes(array.data(), array.nbytes());
  }

  std::string& out_;
  const size_t most_;
  absl::InlinedVector<PyObject*, 8> seen_;
};

class PlainDecoder {
 public:
  explicit PlainDecoder(std::string_view bytes) : rest_(bytes) {}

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
    const size_t number = Take<uint8_t>();
    const int dimensions = Take<uint8_t>();
    Require(number < kNumberCodes.size() && dimensions <= kMostDimensions);
    const NumberType& type = NumberTypes()[number];
    Require(type.itemsize != 0);
    const py::object shape = Made(PyTuple_New(dimensions));
    Py_ssize_t size = type.itemsize;
    for (int axis = 0; axis < dimensions; ++axis) {
      const auto extent = Take<Py_ssize_t>();
      Require(extent >= 0 && !__builtin_mul_overflow(size, extent, &size));
      PyTuple_SET_ITEM(shape.ptr(), axis, Made(PyLong_FromSsize_t(extent)).release().ptr());
    }
    const std::string_view bytes = TakeBytes();
    Require(std::ssize(bytes) == size);
    const std::array arguments = {shape.ptr(), type.dtype.ptr()};
    py::object array =
        Made(PyObject_Vectorcall(Types().empty.ptr(), arguments.data(), arguments.size(), nullptr));
    bytes.copy(ArrayView(array).data(), bytes.size());
    return array;
  }

  std::string_view rest_;
};

}  // namespace

bool EncodePlain(py::handle value, std::string& message, size_t most) {
  Types();  // The first calls import.
  NumberTypes();
  message.assign(1, kPlainMark);
  return PlainEncoder(message, most).Add(value.ptr(), 0);
}

py::object DecodePlain(std::string_view message) { return PlainDecoder(message.substr(1)).Whole(); }

}  // namespace headfirst::python
