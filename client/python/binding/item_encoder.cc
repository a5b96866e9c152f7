#include <bit>
#include <cmath>
#include <map>

#include <absl/strings/str_cat.h>

#include "client/python/binding/items.h"
#include "client/python/binding/json.h"
#include "client/python/binding/ndarray.h"

namespace headfirst::python {
namespace {

constexpr int kMaxDepth = 100;

// Thrown instead of a refusal, if the item may be pickled.
struct NotPlain {};

std::string NameOf(py::handle value) { return py::str(py::type::of(value).attr("__name__")); }

bool IsIn(const Pin& pin, const Origin& origin) {
  return pin.shared != nullptr && pin.shared->origin->dir == origin.dir &&
         pin.shared->origin->client.region_id() == origin.client.region_id();
}

const Pin& CheckRegion(const Pin& pin, const Origin& origin) {
  if (IsIn(pin, origin)) return pin;
  throw py::value_error("the block is another daemon's: use a queue of that daemon");
}

class Encoder {
 public:
  Encoder(const Origin& origin, bool may_pickle) : origin_(origin), may_pickle_(may_pickle) {}

  EncodedItem Encode(std::string_view key, py::handle value) && {
    Tag(key);
    Value(value, 0);
    text_ += '}';
    if (!item_.data.empty()) text_ += '\0';
    return std::move(item_);
  }

 private:
  void Value(py::handle value, int depth) {
    PyObject* const object = value.ptr();
    if (PyLong_CheckExact(object)) return Integer(value);
    if (PyFloat_CheckExact(object)) return Float(PyFloat_AS_DOUBLE(object));
    if (PyUnicode_CheckExact(object)) return AppendString(text_, value);
    if (PyList_CheckExact(object)) return Elements(value, Deeper(depth));
    if (value.is_none() || PyBool_Check(object)) {
      text_ += value.is_none() ? "null" : object == Py_True ? "true" : "false";
      return;
    }
    Tagged(value, depth);
    text_ += '}';
  }

  // Writes an object, but for its closing brace.
  void Tagged(py::handle value, int depth) {
    PyObject* const object = value.ptr();
    if (PyTuple_CheckExact(object)) return Tag("tuple"), Elements(value, Deeper(depth));
    if (PyDict_CheckExact(object)) return Tag("dict"), Pairs(value, Deeper(depth));
    if (PyBytes_CheckExact(object)) return Tag("bytes"), Bytes(value);
    if (PyByteArray_CheckExact(object)) return Tag("bytearray"), Bytes(value);
    if (PyComplex_CheckExact(object)) {
      const Py_complex number = PyComplex_AsCComplex(object);
      return Tag("complex"), Elements(py::make_tuple(number.real, number.imag), depth);
    }
    if (Is(value, types_.ndarray)) return Array(value);
    if (Is(value, types_.block)) return Tag("block"), Place(Pin(value.cast<Handle&>().Live()));
    if (Is(value, types_.pin)) return Tag("block"), Place(value.cast<const Pin&>());
    if (Is(value, types_.generic) &&
        py::str("numpy").equal(py::type::handle_of(value).attr("__module__"))) {
      return Scalar(value);
    }
    Refuse(py::type_error(absl::StrCat("a ", NameOf(value),
                                       " is not plain data: put arrays, bytes, numbers, strings "
                                       "and None, in plain tuples, lists and dicts, or open the "
                                       "queue with pickle=True")));
  }

  static bool Is(py::handle value, py::handle type) {
    return PyObject_TypeCheck(value.ptr(), reinterpret_cast<PyTypeObject*>(type.ptr()));
  }

  template <typename Error>
  [[noreturn]] void Refuse(const Error& error) const {
    if (may_pickle_) throw NotPlain();
    throw error;
  }

  // Calls a function of the package that raises for what is not plain data.
  py::object Checked(const char* module, const char* function, py::handle argument) const {
    if (!may_pickle_) return Import(module, function)(argument);
    Outcome outcome = Attempt(Import(module, function), py::make_tuple(argument));
    if (outcome.error) throw NotPlain();
    return std::move(outcome.result);
  }

  int Deeper(int depth) const {
    if (depth < kMaxDepth) return depth + 1;
    Refuse(py::value_error(absl::StrCat("the item contains itself, or is nested more than ",
                                        kMaxDepth, " deep: flatten it")));
  }

  void Tag(std::string_view tag) { ((text_ += "{\"") += tag) += "\":"; }

  void Integer(py::handle value) {
    int overflow = 0;
    const int64_t number = PyLong_AsLongLongAndOverflow(value.ptr(), &overflow);
    if (overflow == 0) return AppendInteger(text_, number);
    Tag("int");
    AppendString(text_, Own(PyObject_Format(value.ptr(), py::str("x").ptr())));
    text_ += '}';
  }

  void Float(double number) {
    if (std::isfinite(number)) return AppendFloat(text_, number);
    absl::StrAppend(&text_, R"({"float":")", absl::Hex(std::bit_cast<uint64_t>(number)), "\"}");
  }

  // A container may change whenever Python code runs, so these two hold each value that they write.
  void Elements(py::handle sequence, int depth) {
    text_ += '[';
    for (Py_ssize_t i = 0; i < PySequence_Fast_GET_SIZE(sequence.ptr()); ++i) {
      if (i > 0) text_ += ',';
      Value(py::reinterpret_borrow<py::object>(PySequence_Fast_ITEMS(sequence.ptr())[i]), depth);
    }
    text_ += ']';
  }

  void Pairs(py::handle dict, int depth) {
    text_ += '[';
    for (const py::handle pair : py::list(Own(PyDict_Items(dict.ptr())))) {
      if (text_.back() != '[') text_ += ',';
      Elements(pair, depth);
    }
    text_ += ']';
  }

  void Bytes(py::handle value) { AppendInteger(text_, Data(Own(PyBytes_FromObject(value.ptr())))); }

  int64_t Data(const py::bytes& bytes) {
    return std::ssize(item_.data.emplace_back(EncodedItem::Piece{bytes, bytes}).bytes);
  }

  // Writes the block's index in the message.
  void Place(const Pin& pin) {
    const BlockRef& ref = CheckRegion(pin, origin_).shared->ref;
    const auto [place, added] =
        places_.try_emplace({ref.offset, ref.id, ref.length, ref.readonly}, item_.pins.size());
    if (added) item_.pins.push_back(pin);
    AppendInteger(text_, place->second);
  }

  void Scalar(py::handle value) {
    const py::object array = types_.asarray(value);
    if ((PyUnicode_Check(value.ptr()) || PyBytes_Check(value.ptr())) &&
        py::len(array[py::tuple()]) != py::len(value)) {
      throw py::value_error(absl::StrCat("the final NULs of this ", NameOf(value),
                                         " would be lost: put a plain str or bytes"));
    }
    Tag("scalar");
    Copy(ArrayView(array));
  }

  void Array(py::handle array) {
    if (!py::type::handle_of(array).is(types_.ndarray) &&
        !py::type::handle_of(array).is(types_.memmap)) {
      if (may_pickle_ && !ClassName(array)) throw NotPlain();
      Checked("headfirst._exact", "check_class", array);
    }
    Tag("array");
    const py::object place = Locate(array);
    const ArrayView view(array);
    if (place.is_none()) return Copy(view);
    const auto [pin, offset] = place.cast<std::pair<Pin, int64_t>>();
    if (!IsIn(pin, origin_)) {
      Import("headfirst._items", "warn_of_copy")(pin);
      return Copy(view);
    }
    BeginDescription(view);
    if (std::ranges::count(view.shape(), 0) == 0) {
      Dimensions("strides", view.strides());
      absl::StrAppend(&text_, ",\"offset\":", offset);
    }
    if (view.readonly()) text_ += ",\"readonly\":true";
    EndDescription(array);
    text_ += ",\"block\":";
    Place(pin);
  }

  void Copy(const ArrayView& array) {
    const bool c_order = array.IsContiguous('C');
    const bool fortran_order = !c_order && array.IsContiguous('F');
    BeginDescription(array);
    if (fortran_order) Dimensions("strides", array.strides());
    EndDescription(array.object());
    if (c_order || fortran_order) {
      item_.data.push_back({py::reinterpret_borrow<py::object>(array.object()),
                            {array.data(), static_cast<size_t>(array.nbytes())}});
    } else {
      Data(array.object().attr("tobytes")());
    }
  }

  void BeginDescription(const ArrayView& array) {
    Tag("dtype");
    text_ += std::string_view(DtypeText(array.dtype()));
    Dimensions("shape", array.shape());
  }

  void EndDescription(py::handle array) {
    if (const py::handle name = ClassName(array)) AppendString(text_ += ",\"class\":", name);
    text_ += '}';
  }

  py::handle ClassName(py::handle array) const {
    for (const auto [name, type] : types_.named_classes) {
      if (py::type::handle_of(array).is(type)) return name;
    }
    return {};
  }

  void Dimensions(std::string_view key, std::span<const Py_ssize_t> numbers) {
    ((text_ += ",\"") += key) += "\":[";
    for (size_t i = 0; i < numbers.size(); ++i)
      AppendInteger(i > 0 ? text_ += ',' : text_, numbers[i]);
    text_ += ']';
  }

  // Cached, since for a small array it would cost more than sending it.
  py::bytes DtypeText(const py::object& dtype) const {
    static const py::dict& texts = *new py::dict;
    if (may_pickle_ && py::bool_(dtype.attr("hasobject"))) throw NotPlain();
    const auto describe = [&] { return Checked("headfirst._items", "dtype_text", dtype); };
    if (py::bool_(dtype.attr("metadata"))) return describe();  // It may not be picklable.
    // Dtypes can be equal though their texts differ. Their pickles, which nobody loads, cannot.
    const bool builtin = dtype.attr("isbuiltin").cast<int>() == 1;
    const py::object key = builtin ? dtype.attr("char") : Import("pickle", "dumps")(dtype);
    if (texts.contains(key)) return texts[key];
    const py::object text = describe();
    Remember(texts, key, text);
    return text;
  }

  const ItemTypes& types_ = Types();
  const Origin& origin_;
  const bool may_pickle_;
  EncodedItem item_;
  std::string& text_ = item_.text;
  std::map<std::tuple<uint64_t, uint64_t, uint64_t, bool>, size_t> places_;
};

EncodedItem EncodeMessage(py::handle message, const Origin& origin) {
  const auto refuse = [] {
    throw py::type_error("a Message has bytes and a list of Blocks: put arrays in a tuple instead");
  };
  const py::object metadata = message.attr("metadata");
  if (!PyBytes_Check(metadata.ptr())) refuse();
  EncodedItem item = {.text = py::bytes(metadata), .raw = true};
  for (const py::handle block : message.attr("blocks")) {
    if (!py::type::handle_of(block).is(Types().block)) refuse();
    item.pins.push_back(CheckRegion(Pin(block.cast<Handle&>().Live()), origin));
  }
  return item;
}

}  // namespace

EncodedItem EncodeItem(py::handle item, const Origin& origin, bool pickle) {
  if (py::type::handle_of(item).is(Types().message)) return EncodeMessage(item, origin);
  try {
    return Encoder(origin, pickle).Encode("item", item);
  } catch (const NotPlain&) {
    return Encoder(origin, /*may_pickle=*/false)
        .Encode("pickle", Import("headfirst._item_pickler", "dumps")(item, origin.Region()));
  }
}

}  // namespace headfirst::python
