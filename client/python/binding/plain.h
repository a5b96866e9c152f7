// Plain data as a pipe's message, at less cost than pickling. Use it with the GIL.
//
// Items' JSON is for every language and every later release. This is only for a moment's passage
// between two Pythons on one machine, so it is a tag for each value and then its native bytes.
#pragma once

#include <string>
#include <string_view>

#include "client/python/binding/bindings.h"

namespace headfirst::python {

// No pickle begins with this byte.
inline constexpr char kPlainMark = '\0';

// False unless the value would come back just as it does from pickling. It runs no Python code,
// and gives up rather than copy a string or an array of over `most` bytes.
bool EncodePlain(py::handle value, std::string& message, size_t most = SIZE_MAX);

// Raises ValueError if EncodePlain did not make the message.
py::object DecodePlain(std::string_view message);

}  // namespace headfirst::python
