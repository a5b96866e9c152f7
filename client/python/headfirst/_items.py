"""A queue's items as messages.

The metadata is {"item": VALUE} in UTF-8. If the item has copied bytes or arrays, a NUL and their
data follow, of which each takes the next bytes in the order in which they are written. An item must
use all of its message's data and blocks. JSON's null, booleans, numbers, strings and lists stand
for themselves. ARRAY is as in docs/c.md, and an object is one of these:

    {"tuple": [VALUE, ...]}
    {"dict": [[KEY, VALUE], ...]}   whose keys are values too
    {"bytes": 5}, {"bytearray": 5}  that many bytes of the data
    {"array": ARRAY}                a copy, whose elements are in the data
    {"array": ARRAY, "block": 0}    a shared array in the message's first block
    {"block": 0}                    that block itself
    {"scalar": ARRAY}               a NumPy scalar of shape [], which is in the data
    {"int": "10000000000000000"}    one beyond 64 signed bits, in hexadecimal
    {"float": "7ff0000000000000"}   an infinity or a NaN, as its bits
    {"complex": [1.0, -2.0]}

A pickled item is {"pickle": [{"bytes": 90}, {"block": 0}, ...]} instead: a pickle of protocol 5,
and then the blocks that are its out-of-band buffers. If all that is longer than 8,192 bytes, it
fills the message's last block, and the metadata is {"item_in_last_block": true}.
"""

import functools
import json
import math
import re
import struct
from typing import Any, NamedTuple, NoReturn, Sequence, cast

import numpy as np

from . import _item_pickler
from ._arrays import Array, checked_size, described_array, description_of, dtype_code, dtype_of
from ._core import Block, Pin, locate
from ._errors import attempt
from ._exact import CLASSES, check_class
from ._pickling import CannotCarry, check_own_block, warn_of_copy
from ._regions import Region

_MOST_DEPTH = 100
_ONE_ARRAY = b'{"item":{"array":{"dtype":"'
_find_nul = re.compile(b"\0").search


class Message(NamedTuple):
    """A queue's message as C++ and gRPC see it.

    `Queue.get` gives one for what is not an item's encoding, and `Queue.put` sends just its parts.

    Args:
        metadata: Up to 8,192 bytes.
        blocks: Up to 64, which go by reference.
    """

    metadata: bytes
    blocks: Sequence[Block] = ()


def _no_constant(name: str) -> NoReturn:
    raise ValueError(f"{name} is not JSON")


_to_json = json.JSONEncoder(separators=(",", ":"), ensure_ascii=False, check_circular=False).encode
_from_json = json.JSONDecoder(parse_constant=_no_constant).decode


class _Encoder:
    def __init__(self, region: Region) -> None:
        self._region = region
        self._places: dict[tuple[int, int, int, bool], int] = {}
        self._pins: list[Pin] = []
        self._data: list[Any] = []

    def encode(self, key: str, value: Any) -> tuple[list[Any], list[Pin]]:
        text = _to_json({key: self._node(value, 0)}).encode(errors="surrogatepass")
        return [text + b"\0", *self._data] if self._data else [text], self._pins

    def _node(self, value: Any, depth: int) -> object:
        kind = type(value)
        if value is None or kind is str or kind is bool:
            return value
        if kind is int:
            return value if -1 << 63 <= value < 1 << 63 else {"int": f"{value:x}"}
        if kind is float:
            return value if math.isfinite(value) else {"float": struct.pack(">d", value).hex()}
        if kind is list or kind is tuple or kind is dict:
            return self._container(value, depth + 1)
        if kind is complex:
            return {"complex": [self._node(value.real, depth), self._node(value.imag, depth)]}
        if kind is bytes or kind is bytearray:
            self._data.append(bytes(value))
            return {kind.__name__: len(value)}
        if issubclass(kind, np.ndarray):
            return self._array(value)
        if issubclass(kind, np.generic) and kind.__module__ == "numpy":
            if isinstance(value, (str, bytes)) and len(np.asarray(value)[()]) != len(value):
                raise ValueError(f"the final NULs of this {kind.__name__} would be lost: put a "
                                 "plain str or bytes")
            return {"scalar": self._copy(np.asarray(value))}
        if kind is Block or kind is Pin:
            return {"block": self._place(value if kind is Pin else value._pin())}
        raise TypeError(f"a {kind.__name__} is not plain data: put arrays, bytes, numbers, strings "
                        "and None, in plain tuples, lists and dicts, or open the queue with "
                        "pickle=True")

    def _container(self, value: Any, depth: int) -> object:
        if depth > _MOST_DEPTH:
            raise ValueError(f"the item contains itself, or is nested more than {_MOST_DEPTH} "
                             "deep: flatten it")
        if type(value) is dict:
            return {"dict": [[self._node(key, depth), self._node(inner, depth)]
                             for key, inner in value.items()]}
        nodes = [self._node(inner, depth) for inner in value]
        return nodes if type(value) is list else {"tuple": nodes}

    def _place(self, pin: Pin) -> int:
        """The index of a block in the message."""
        check_own_block(pin)
        _item_pickler.check_region(pin, self._region)
        place = self._places.setdefault(pin.ref(), len(self._pins))
        if place == len(self._pins):
            self._pins.append(pin)
        return place

    def _array(self, array: Array) -> object:
        check_class(array)
        if place := locate(array):
            try:
                return {"array": description_of(array, place[1]), "block": self._place(place[0])}
            except CannotCarry as why:
                warn_of_copy(why)
        return {"array": self._copy(array)}

    def _copy(self, array: Array) -> object:
        description = {"dtype": dtype_code(array.dtype), "shape": array.shape}
        if array.flags.fnc:
            description["strides"] = array.strides
        if type(array) in CLASSES.values():
            description["class"] = type(array).__name__
        self._data.append(array.T if array.flags.fnc else np.ascontiguousarray(array))
        return description


class _Decoder:
    """Each copied value takes the next bytes of the data, so no message grows by being read."""

    def __init__(self, data: memoryview, blocks: list[Block]) -> None:
        self._blocks = blocks
        self.data = data
        self.unused = set(range(len(blocks)))

    def value(self, node: Any) -> Any:
        if type(node) is list:
            return [self.value(inner) for inner in node]
        if type(node) is not dict:
            return node
        if node.keys() == {"array", "block"}:
            return described_array(self._block(node["block"])._pin(), node["array"])
        (tag, content), = node.items()
        match tag, content:
            case "tuple", list():
                return tuple(self.value(content))
            case "dict", list() if all(type(pair) is list for pair in content):
                return dict(self.value(content))
            case "array", dict():
                return self._copy(content)
            case "scalar", {"shape": []}:
                return self._copy(content)[()]
            case "bytes", int():
                return bytes(self._take(content))
            case "bytearray", int():
                return bytearray(self._take(content))
            case "block", int():
                return self._block(content)
            case "int", str():
                return int(content, 16)
            case "float", str():
                return struct.unpack(">d", bytes.fromhex(content))[0]
            case "complex", [_, _]:
                return complex(*self.value(content))
        raise ValueError(f"no value is written as {tag}")

    def _block(self, index: int) -> Block:
        self.unused.discard(index)
        return self._blocks[checked_size(index)]

    def _take(self, size: int) -> memoryview:
        if not 0 <= size <= len(self.data):
            raise ValueError("the data is too short")
        taken, self.data = self.data[:size], self.data[size:]
        return taken

    def _copy(self, description: dict[str, Any]) -> Array:
        count = math.prod(map(checked_size, description["shape"]))
        size = count * dtype_of(description["dtype"]).itemsize
        return described_array(bytearray(self._take(size)), description)


# The commonest item is one ordinary array, whose text would cost more than sending it.

@functools.lru_cache(256)
def _text_of_array(dtype: str, shape: tuple[int, ...]) -> bytes:
    text = _to_json({"item": {"array": {"dtype": np.dtype(dtype).str, "shape": shape}}})
    return text.encode() + b"\0"


@functools.lru_cache(256)
def _array_of_text(text: bytes) -> tuple[tuple[int, ...], np.dtype[Any], int] | None:
    """Its shape, dtype and size, if the text is just what the function above writes."""
    description = _from_json(text.decode())["item"]["array"]
    dtype, shape = dtype_of(description["dtype"]), tuple(map(checked_size, description["shape"]))
    if dtype.isbuiltin != 1 or _text_of_array(dtype.char, shape) != text + b"\0":
        return None
    return shape, dtype, math.prod(shape) * dtype.itemsize


def encode(item: Any, region: Region, may_pickle: bool) -> tuple[list[Any], list[Pin]]:
    """Contiguous buffers that together are the item's bytes, and its blocks."""
    if type(item) is np.ndarray and (dtype := item.dtype).isbuiltin == 1 and (
            dtype.kind in "biufc" and item.flags.c_contiguous and locate(item) is None):
        return [_text_of_array(dtype.char, item.shape), item], []
    encoded, error = attempt(_Encoder(region).encode, "item", item)
    if error is None:
        return cast(tuple[list[Any], list[Pin]], encoded)
    if not may_pickle:
        raise error
    return _Encoder(region).encode("pickle", _item_pickler.dumps(item, region))


def pins_of(message: Message, region: Region) -> list[Pin]:
    if not isinstance(message.metadata, bytes) or any(type(b) is not Block for b in message.blocks):
        raise TypeError("a Message has bytes and a list of Blocks: put arrays in a tuple instead")
    pins = [block._pin() for block in message.blocks]
    for pin in pins:
        _item_pickler.check_region(pin, region)
    return pins


def _parse(body: Any, blocks: list[Block]) -> tuple[str, Any]:
    """The one key of the outermost object, and its value."""
    if not blocks and type(body) is bytes and body.startswith(_ONE_ARRAY):
        text, _, data = body.partition(b"\0")
        if (array := _array_of_text(text)) and array[2] == len(data):
            return "item", np.ndarray(array[0], array[1], bytearray(data))
    end = nul.start() if (nul := _find_nul(body)) else len(body)
    (key, node), = _from_json(bytes(body[:end]).decode(errors="surrogatepass")).items()
    if key == "item_in_last_block" and node is True and nul is None and type(body) is bytes:
        return _parse(memoryview(cast(Any, blocks[-1])), blocks[:-1])
    decoder = _Decoder(memoryview(body)[end + 1:], blocks)
    value = decoder.value(node)
    if decoder.data or decoder.unused:
        raise ValueError("the message has more than the item")
    return key, value


def decode(metadata: bytes, blocks: list[Block], may_unpickle: bool) -> tuple[Any, Any]:
    """The item or else a Message, and the error if it is unpickling that has failed.

    What this raises is not the message's fault: it is a signal handler's, or memory has run out.
    """
    parsed, error = attempt(_parse, metadata, blocks)
    if isinstance(error, MemoryError):
        raise error
    if error is None and parsed[0] == "item":
        return parsed[1], None
    if error is None and parsed[0] == "pickle" and may_unpickle:
        item, error = attempt(_item_pickler.loads, parsed[1])
        return (item if error is None else Message(metadata, blocks)), error
    return Message(metadata, blocks), None
