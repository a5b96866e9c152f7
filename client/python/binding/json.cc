#include "client/python/binding/json.h"

#include <algorithm>
#include <charconv>
#include <cmath>
#include <limits>

namespace headfirst::python {
namespace {

constexpr std::string_view kEscaped = "\"\\\b\f\n\r\t/";
constexpr std::string_view kEscapes = "\"\\bfnrt/";
// Python's own limit: reading a decimal number takes quadratic time.
constexpr size_t kMaxDigits = 4300;

bool NeedsEscape(char c) { return c == '"' || c == '\\' || static_cast<unsigned char>(c) < ' '; }

// Removes and returns the characters at the start that stand for themselves.
std::string_view TakeLiteral(std::string_view& text) {
  const std::string_view literal(text.begin(), std::ranges::find_if(text, NeedsEscape));
  text.remove_prefix(literal.size());
  return literal;
}

void AppendUtf8(std::string& text, char32_t code) {
  constexpr char32_t kLeads[] = {0, 0xC0, 0xE0, 0xF0};
  int more = (code >= 0x80) + (code >= 0x800) + (code >= 0x10000);
  text += static_cast<char>(kLeads[more] | code >> 6 * more);
  while (more-- > 0) text += static_cast<char>(0x80 | (code >> 6 * more & 0x3F));
}

py::object Decode(std::string_view utf8) {
  PyObject* string = PyUnicode_DecodeUTF8(utf8.data(), std::ssize(utf8), "surrogatepass");
  if (string == nullptr) ThrowRefusal();
  return Own(string);
}

template <typename Number, typename... Base>
bool Parse(std::string_view text, Number& number, Base... base) {
  const auto [end, error] = std::from_chars(text.begin(), text.end(), number, base...);
  return error == std::errc() && end == text.end();
}

}  // namespace

void ThrowRefusal() {
  if (PyErr_ExceptionMatches(PyExc_MemoryError)) throw py::error_already_set();
  PyErr_Clear();
  throw Malformed();
}

void AppendInteger(std::string& text, int64_t number) {
  char digits[24];
  text.append(digits, std::to_chars(digits, std::end(digits), number).ptr - digits);
}

// As repr() writes it.
void AppendFloat(std::string& text, double finite) {
  const bool fixed = finite == 0 || (std::abs(finite) >= 1e-4 && std::abs(finite) < 1e16);
  const auto format = fixed ? std::chars_format::fixed : std::chars_format::scientific;
  char digits[32];
  text.append(digits, std::to_chars(digits, std::end(digits), finite, format).ptr - digits);
  if (fixed && finite == std::trunc(finite)) text += ".0";
}

void AppendString(std::string& text, py::handle string) {
  const py::bytes utf8 = Own(PyUnicode_AsEncodedString(string.ptr(), "utf-8", "surrogatepass"));
  text += '"';
  for (std::string_view rest = utf8; text += TakeLiteral(rest), !rest.empty();) {
    text += '\\';
    if (const size_t known = kEscaped.find(rest[0]); known != kEscaped.npos) {
      text += kEscapes[known];
    } else {
      text += rest[0] < 16 ? "u000" : "u001";
      text += "0123456789abcdef"[rest[0] % 16];
    }
    rest.remove_prefix(1);
  }
  text += '"';
}

std::string_view JsonReader::String() {
  Expect('"');
  const std::string_view start = TakeLiteral(rest_);
  if (Consume("\"")) return start;
  unescaped_ = start;
  do {
    Unescape();
    unescaped_ += TakeLiteral(rest_);
  } while (!Consume("\""));
  return unescaped_;
}

int64_t JsonReader::Integer() {
  Peek();
  int64_t number = 0;
  Require(Parse(NumberText().first, number));
  return number;
}

py::object JsonReader::Scalar() {
  const char next = Peek();
  if (next == '"') return Decode(String());
  if (next >= '0' && next <= '9') return Number();
  if (Consume("null")) return py::none();
  if (Consume("true")) return py::bool_(true);
  if (Consume("false")) return py::bool_(false);
  // These three are not JSON, but the json module writes them.
  if (Consume("NaN")) return py::float_(std::numeric_limits<double>::quiet_NaN());
  if (Consume("Infinity")) return py::float_(HUGE_VAL);
  if (Consume("-Infinity")) return py::float_(-HUGE_VAL);
  return Number();
}

py::object JsonReader::Value() {
  if (Peek() == '[') {
    py::list list;
    Elements([&] { list.append(Value()); });
    return list;
  }
  if (Peek() != '{') return Scalar();
  py::dict dict;
  Members([&](std::string_view text) {
    const py::object key = Decode(text);
    dict[key] = Value();
  });
  return dict;
}

std::string_view JsonReader::Skip() {
  Peek();
  const auto start = rest_.begin();
  Value();
  return {start, rest_.begin()};
}

bool JsonReader::Consume(std::string_view word) {
  return rest_.starts_with(word) && (rest_.remove_prefix(word.size()), true);
}

void JsonReader::ConsumeDigits() {
  const auto end = std::ranges::find_if(rest_, [](char c) { return c < '0' || c > '9'; });
  Require(end != rest_.begin());
  rest_ = {end, rest_.end()};
}

std::pair<std::string_view, bool> JsonReader::NumberText() {
  const auto start = rest_.begin();
  Consume("-");
  if (!Consume("0")) ConsumeDigits();
  const auto end_of_whole = rest_.begin();
  if (Consume(".")) ConsumeDigits();
  if (Consume("e") || Consume("E")) {
    if (!Consume("+")) Consume("-");
    ConsumeDigits();
  }
  return {{start, rest_.begin()}, rest_.begin() == end_of_whole};
}

py::object JsonReader::Number() {
  const auto [text, whole] = NumberText();
  if (!whole) {
    double real = 0;
    if (!Parse(text, real)) {  // It rounds to zero or infinity.
      real = PyOS_string_to_double(std::string(text).c_str(), nullptr, nullptr);
    }
    return Own(PyFloat_FromDouble(real));
  }
  if (int64_t small = 0; Parse(text, small)) return Own(PyLong_FromLongLong(small));
  Require(text.size() - text.starts_with('-') <= kMaxDigits);
  PyObject* large = PyLong_FromString(std::string(text).c_str(), nullptr, 10);
  if (large == nullptr) ThrowRefusal();
  return Own(large);
}

char32_t JsonReader::CodeUnit() {
  uint16_t unit = 0;
  Require(rest_.size() >= 4 && Parse(rest_.substr(0, 4), unit, 16));
  rest_.remove_prefix(4);
  return unit;
}

void JsonReader::Unescape() {
  if (!Consume("\\u")) {
    Require(Consume("\\") && !rest_.empty() && kEscapes.find(rest_[0]) != kEscapes.npos);
    unescaped_ += kEscaped[kEscapes.find(rest_[0])];
    return rest_.remove_prefix(1);
  }
  const char32_t first = CodeUnit();
  const std::string_view after_first = rest_;
  if ((first & 0xFC00) == 0xD800 && Consume("\\u")) {
    if (const char32_t second = CodeUnit(); (second & 0xFC00) == 0xDC00) {
      return AppendUtf8(unescaped_, 0x10000 + ((first & 0x3FF) << 10 | (second & 0x3FF)));
    }
  }
  rest_ = after_first;
  AppendUtf8(unescaped_, first);
}

}  // namespace headfirst::python
