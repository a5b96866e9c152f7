// JSON's tokens to and from Python's values, as the json module has them. Use it with the GIL.
//
// A general JSON library would not do: a str may have lone surrogates, and an int any size.
// Nothing here runs Python code, and so nothing runs a signal handler.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include <pybind11/pybind11.h>

namespace headfirst::python {

namespace py = pybind11;

// Thrown for input that is not what its reader expects.
struct Malformed {};

inline void Require(bool condition) {
  if (!condition) throw Malformed();
}

// Takes over a new reference from Python's C API, and raises if there is none.
inline py::object Own(PyObject* result) {
  if (result == nullptr) throw py::error_already_set();
  return py::reinterpret_steal<py::object>(result);
}

// For a C function that has refused its input: Malformed, unless it only ran out of memory.
[[noreturn]] void ThrowRefusal();

void AppendInteger(std::string& text, int64_t number);
void AppendFloat(std::string& text, double finite);
void AppendString(std::string& text, py::handle string);

// Reads a text from left to right. Each method skips white space first, and may throw Malformed.
class JsonReader {
 public:
  explicit JsonReader(std::string_view text) : rest_(text) {}

  // The next character, or NUL at the end.
  char Peek() {
    while (!rest_.empty() && IsSpace(rest_[0])) rest_.remove_prefix(1);
    return rest_.empty() ? '\0' : rest_[0];
  }
  bool Accept(char token) { return Peek() == token && (rest_.remove_prefix(1), true); }
  void Expect(char token) { Require(Accept(token)); }

  // Has `read` read each element of a list.
  template <typename Read>
  void Elements(Read read) {
    Sequence('[', ']', read);
  }

  // Gives `read` each key of an object, to read its value. The key is valid until it does.
  template <typename Read>
  void Members(Read read) {
    Sequence('{', '}', [&] {
      const std::string_view key = String();
      Expect(':');
      read(key);
    });
  }

  // In UTF-8, which is not checked. Valid until the next string is read.
  std::string_view String();
  int64_t Integer();
  // A string, a number, a boolean or null.
  py::object Scalar();
  // Any value, with objects as dicts.
  py::object Value();
  // The text of the next value.
  std::string_view Skip();

 private:
  // An item nests 100 deep, and a dict takes three levels.
  static constexpr int kMaxDepth = 512;

  static bool IsSpace(char c) { return c == ' ' || c == '\n' || c == '\t' || c == '\r'; }

  template <typename Read>
  void Sequence(char open, char close, Read read) {
    Expect(open);
    if (Accept(close)) return;
    Require(++depth_ <= kMaxDepth);
    do {
      read();
    } while (Accept(','));
    --depth_;
    Expect(close);
  }

  bool Consume(std::string_view word);
  void ConsumeDigits();
  // A number's text, and whether it has neither a fraction nor an exponent.
  std::pair<std::string_view, bool> NumberText();
  py::object Number();
  char32_t CodeUnit();
  void Unescape();

  std::string_view rest_;
  std::string unescaped_;
  int depth_ = 0;
};

}  // namespace headfirst::python
