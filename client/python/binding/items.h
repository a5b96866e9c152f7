// Python's values as messages. Use it with the GIL.
//
// The metadata is {"item": VALUE} in UTF-8. If the item has copied bytes or arrays, a NUL and their
// data follow, of which each takes the next bytes in the order in which they are written. An item
// must use all of its message's data and blocks. JSON's null, booleans, numbers, strings and lists
// stand for themselves. ARRAY is as in docs/c.md, and an object is one of these:
//
//   {"tuple": [VALUE, ...]}
//   {"dict": [[KEY, VALUE], ...]}   whose keys are values too
//   {"bytes": 5}, {"bytearray": 5}  that many bytes of the data
//   {"array": ARRAY}                a copy, whose elements are in the data
//   {"array": ARRAY, "block": 0}    a shared array in the message's first block
//   {"block": 0}                    that block itself
//   {"scalar": ARRAY}               a NumPy scalar of shape [], which is in the data
//   {"int": "10000000000000000"}    one beyond 64 signed bits, in hexadecimal
//   {"float": "7ff0000000000000"}   an infinity or a NaN, as its bits
//   {"complex": [1.0, -2.0]}
//
// A pickled item is {"pickle": [{"bytes": 90}, {"block": 0}, ...]} instead: a pickle of protocol 5,
// and then the blocks that are its out-of-band buffers. If all that is longer than 8,192 bytes, it
// fills the message's last block, and the metadata is {"item_in_last_block": true}.
//
// A signal handler runs only where Python code does, so this runs none for common items, and knows
// that a failure is the item's own. Where it needs Python code, it goes through `Attempt`.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "client/python/binding/bindings.h"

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
  py::object ndarray, generic, memmap, empty, asarray;
  py::object base_of_array, dtype_of_array;  // The descriptors of ndarray's attributes.
  py::object message, block, pin;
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
