#include <algorithm>
#include <bit>
#include <charconv>
#include <optional>

#include "client/python/binding/items.h"
#include "client/python/binding/json.h"

namespace headfirst::python {
namespace {

// The result of a C function that may refuse what the message says.
py::object Accepted(PyObject* result) {
  if (result == nullptr) ThrowRefusal();
  return Own(result);
}

// The same for Python code.
py::object Accepted(py::handle function, const py::tuple& arguments) {
  Outcome outcome = Attempt(function, arguments);
  Require(!outcome.error);
  return std::move(outcome.result);
}

int64_t Times(int64_t a, int64_t b) { return Require(!__builtin_mul_overflow(a, b, &a)), a; }
int64_t Plus(int64_t a, int64_t b) { return Require(!__builtin_add_overflow(a, b, &a)), a; }

py::tuple TupleOf(const std::vector<int64_t>& numbers) {
  py::tuple tuple(numbers.size());
  for (size_t i = 0; i < numbers.size(); ++i) tuple[i] = numbers[i];
  return tuple;
}

py::object DtypeOf(std::string_view text) {
  static const py::dict& dtypes = *new py::dict;
  const py::bytes key(text);
  const bool known = dtypes.contains(key);
  const py::object dtype = known ? dtypes[key]
                                 : Accepted(Import("headfirst._arrays", "dtype_of"),
                                            py::make_tuple(JsonReader(text).Value()));
  if (!known) Remember(dtypes, key, dtype);
  // Fields can be renamed in place, so each array gets its own copy of a structured dtype.
  return text[0] == '"' && text.find(',') == text.npos ? dtype : dtype.attr("newbyteorder")("|");
}

// An array's description.
class Description {
 public:
  explicit Description(JsonReader& json) {
    const auto read = [&](std::optional<std::vector<int64_t>>& numbers) {
      numbers.emplace();
      json.Elements([&] { numbers->push_back(json.Integer()); });
    };
    json.Members([&](std::string_view key) {
      if (key == "dtype") {
        dtype_ = DtypeOf(json.Skip());
      } else if (key == "shape") {
        read(shape_);
      } else if (key == "strides" && json.Peek() != 'n') {
        read(strides_);
      } else if (key == "offset") {
        offset_ = json.Integer();
      } else if (key == "readonly") {
        readonly_ = py::bool_(json.Value());
      } else if (key == "class") {
        class_ = json.Scalar();
      } else {
        json.Skip();
      }
    });
    Require(dtype_ && shape_ && offset_ >= 0 && (!strides_ || strides_->size() == shape_->size()));
    bytes_ = itemsize_ = dtype_.attr("itemsize").cast<int64_t>();
    for (const int64_t length : *shape_) Require(length >= 0), bytes_ = Times(bytes_, length);
    Require(itemsize_ >= 0);
  }

  int64_t bytes() const { return bytes_; }
  bool scalar() const { return shape_->empty(); }

  py::object ArrayOn(py::handle buffer, int64_t size) const {
    RequireWithin(size);
    const py::object strides = strides_ ? py::object(TupleOf(*strides_)) : py::none();
    const py::tuple arguments = py::make_tuple(TupleOf(*shape_), dtype_, buffer, offset_, strides);
    py::object array = Accepted(PyObject_CallObject(Types().ndarray.ptr(), arguments.ptr()));
    if (class_ && Types().named_classes.contains(class_)) {
      array = Accepted(array.attr("view"), py::make_tuple(Types().named_classes[class_]));
    }
    if (readonly_) array.attr("setflags")(false);
    return array;
  }

 private:
  // NumPy checks this too, but in arithmetic that can overflow.
  void RequireWithin(int64_t size) const {
    if (std::ranges::count(*shape_, 0) != 0) return;
    int64_t start = offset_;
    int64_t end = Plus(offset_, strides_ ? itemsize_ : bytes_);
    for (size_t axis = 0; strides_ && axis < strides_->size(); ++axis) {
      const int64_t reach = Times((*shape_)[axis] - 1, (*strides_)[axis]);
      int64_t& bound = reach < 0 ? start : end;
      bound = Plus(bound, reach);
    }
    Require(start >= 0 && end <= size);
  }

  py::object dtype_, class_;
  std::optional<std::vector<int64_t>> shape_, strides_;
  int64_t offset_ = 0, itemsize_ = 0, bytes_ = 0;
  bool readonly_ = false;
};

// Each copied value takes the next bytes of the data, so no message grows by being read.
class Decoder {
 public:
  // The body may refer to the first `count` blocks. The text is copied, since whoever sent a block
  // can still write to it.
  Decoder(std::string_view body, const py::list& blocks, size_t count)
      : text_(body.substr(0, body.find('\0'))),
        data_(body.substr(std::min(text_.size() + 1, body.size()))),
        blocks_(blocks),
        used_(count) {}

  // The one key of the outermost object, and its value.
  std::pair<std::string, py::object> Decode() {
    std::pair<std::string, py::object> member;
    json_.Members([&](std::string_view key) {
      Require(!member.second);
      member.first = key;
      member.second = Value();
    });
    Require(json_.Peek() == '\0' && data_.empty());
    return member;
  }

  bool used_all_blocks() const { return std::ranges::count(used_, false) == 0; }

 private:
  py::object Value() {
    if (json_.Peek() == '[') return Sequence(PyList_New);
    if (json_.Peek() != '{') return json_.Scalar();
    py::object value, block;
    std::optional<Description> array;
    json_.Members([&](std::string_view tag) {
      Require(!value);
      if (tag == "array" && !array) {
        array.emplace(json_);
      } else if (tag == "block" && !block) {
        block = BlockAt(json_.Integer());
      } else {
        Require(!array && !block);
        value = Tagged(tag);
      }
    });
    if (array && block) {
      const Pin pin(block.cast<Handle&>().Live());
      return array->ArrayOn(py::cast(pin), std::ssize(pin.bytes));
    }
    if (array) return Copy(*array);
    Require(value || block);
    return value ? value : block;
  }

  py::object Tagged(std::string_view tag) {
    if (tag == "tuple") return Sequence(PyTuple_New);
    if (tag == "dict") return Dict();
    if (tag == "bytes") return Take(json_.Integer(), PyBytes_FromStringAndSize);
    if (tag == "bytearray") return Take(json_.Integer(), PyByteArray_FromStringAndSize);
    if (tag == "scalar") {
      const Description description(json_);
      Require(description.scalar());
      return Accepted(PyObject_GetItem(Copy(description).ptr(), py::tuple().ptr()));
    }
    if (tag == "int") {
      const std::string digits(json_.String());
      const size_t sign = digits.starts_with('-');
      Require(digits.size() > sign &&
              digits.find_first_not_of("0123456789abcdefABCDEF", sign) == digits.npos);
      return Own(PyLong_FromString(digits.c_str(), nullptr, 16));
    }
    if (tag == "float") {
      const std::string_view digits = json_.String();
      uint64_t bits = 0;
      Require(digits.size() == 16 &&
              std::from_chars(digits.begin(), digits.end(), bits, 16).ptr == digits.end());
      return py::float_(std::bit_cast<double>(bits));
    }
    Require(tag == "complex");
    const py::tuple parts = Sequence(PyTuple_New);
    Require(parts.size() == 2);
    return Accepted(PyObject_CallObject(reinterpret_cast<PyObject*>(&PyComplex_Type), parts.ptr()));
  }

  // A list or a tuple, which is made once its size is known.
  py::object Sequence(PyObject* (*make)(Py_ssize_t)) {
    const size_t first = elements_.size();
    json_.Elements([&] { elements_.push_back(Value()); });
    py::object sequence = Own(make(elements_.size() - first));
    PyObject** slot = PySequence_Fast_ITEMS(sequence.ptr());
    for (size_t i = first; i < elements_.size(); ++i) *slot++ = elements_[i].release().ptr();
    elements_.resize(first);
    return sequence;
  }

  py::object Dict() {
    py::dict dict;
    json_.Elements([&] {
      json_.Expect('[');
      const py::object key = Value();
      json_.Expect(',');
      if (PyDict_SetItem(dict.ptr(), key.ptr(), Value().ptr()) != 0) ThrowRefusal();
      json_.Expect(']');
    });
    return dict;
  }

  py::object BlockAt(int64_t index) {
    Require(index >= 0 && index < std::ssize(used_));
    used_[index] = true;
    return blocks_[index];
  }

  py::object Take(int64_t size, PyObject* (*make)(const char*, Py_ssize_t)) {
    Require(size >= 0 && size <= std::ssize(data_));
    return Own(make(std::exchange(data_, data_.substr(size)).data(), size));
  }

  py::object Copy(const Description& array) {
    return array.ArrayOn(Take(array.bytes(), PyByteArray_FromStringAndSize), array.bytes());
  }

  const std::string text_;
  JsonReader json_{text_};
  std::string_view data_;
  const py::list& blocks_;
  std::vector<bool> used_;
  std::vector<py::object> elements_;  // Of the sequences that are being read, outermost first.
};

Outcome Decode(std::string_view body, const py::list& blocks, size_t count, bool pickle) {
  Decoder decoder(body, blocks, count);
  auto [key, value] = decoder.Decode();
  if (key == "item_in_last_block" && value.ptr() == Py_True && count == blocks.size()) {
    Require(count > 0);
    const Pin last(blocks[count - 1].cast<Handle&>().Live());
    return Decode({reinterpret_cast<char*>(last.bytes.data()), last.bytes.size()}, blocks,
                  count - 1, pickle);
  }
  Require(decoder.used_all_blocks());
  if (key == "item") return {.result = std::move(value)};
  Require(key == "pickle" && pickle);
  return Attempt(Import("headfirst._item_pickler", "loads"), py::make_tuple(value));
}

}  // namespace

DecodedItem DecodeItem(std::string_view metadata, const py::list& blocks, bool pickle) {
  Outcome outcome;
  try {
    outcome = Decode(metadata, blocks, blocks.size(), pickle);
    if (outcome.result) return {std::move(outcome.result)};
  } catch (const Malformed&) {  // NOLINT(bugprone-empty-catch): it arrives as it is.
  }
  return {Types().message(py::bytes(metadata), blocks), std::move(outcome.error)};
}

}  // namespace headfirst::python
