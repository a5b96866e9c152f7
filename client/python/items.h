// Python's values as messages, in the format of docs/formats.md. Use it with the GIL.
//
// A signal handler runs only where Python code does, so this runs none for common items, and knows
// that a failure is the item's own. Where it needs Python code, it goes through `Attempt`.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "client/python/bindings.h"

namespace headfirst::python {

// The metadata of a message whose item fills its last block.
inline constexpr std::string_view kItemInLastBlock = R"({"item_in_last_block":true})";

// An item's bytes, and the blocks that they refer to.
struct EncodedItem {
  struct Piece {
    py::object owner;
    std::string_view bytes;
  };

  // Neither needs the GIL.
  size_t size() const;
  void CopyTo(char* destination) const;

  std::string text;  // With the NUL, if there is data.
  std::vector<Piece> data;
  std::vector<Pin> pins;
  bool raw = false;  // The item was a Message, and `text` is its metadata.
};

// Blocks of `origin`'s region go by reference. What is not plain data raises, or with `pickle` has
// the whole item pickled.
EncodedItem EncodeItem(py::handle item, const Origin& origin, bool pickle);

struct DecodedItem {
  py::object item;   // A Message, unless the message is exactly the encoding of an item.
  py::object error;  // Null, or why unpickling failed. `item` is then a Message.
};

// `blocks` has a Block for each of the message's. An exception is never the message's fault: it is
// a signal handler's, or memory has run out.
DecodedItem DecodeItem(std::string_view metadata, const py::list& blocks, bool pickle);

// What the two directions share.

// The classes that they use, looked up once.
struct ItemTypes {
  py::object ndarray, generic, memmap, message, block, pin;
  py::dict named_classes;  // The subclasses of ndarray that a description can name.
};
const ItemTypes& Types();

// An attribute of one of the package's modules.
py::object Import(const char* module, const char* name);

// Calls Python code, and gives its result or its own exception. A signal handler's is raised.
struct Outcome {
  py::object result, error;  // One is null.
};
Outcome Attempt(py::handle function, const py::tuple& arguments);

// Remembers a value in a dict that stays small.
void Remember(const py::dict& cache, py::handle key, py::handle value);

}  // namespace headfirst::python
