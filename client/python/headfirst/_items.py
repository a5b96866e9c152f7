"""A queue's items as messages: JSON, then a NUL and the copied bytes. docs/python.md defines it."""

import json
import math
import re
import struct
import warnings
from typing import TYPE_CHECKING, Any, NamedTuple, Sequence, cast

import numpy as np

from ._arrays import (MALFORMED, Array, checked_size, described_array, description_of, dtype_code,
                      dtype_of)
from ._core import Block, Pin, locate
from ._dtype_cache import dtype_from_json, dtype_to_json
from ._errors import CopyWarning
from ._exact import CLASSES, check_class

if TYPE_CHECKING:
    from ._client import Client

_MOST_METADATA = 8192
_MOST_BLOCKS = 64
_MOST_DEPTH = 100
_IN_LAST_BLOCK = b'{"item_in_last_block":true}'
_to_json = json.JSONEncoder(separators=(",", ":"), ensure_ascii=False, check_circular=False).encode

# The commonest item, one copied array, is written and read without the JSON module.
_ONE_ARRAY = b'{"item":{"array":{"dtype":%s,"shape":[%s]}}}\0'
_match_one_array = re.compile(rb'{"item":{"array":{"dtype":(.*),"shape":\[([0-9,]+)]}}}').fullmatch


class Message(NamedTuple):
    """A message as C++ and gRPC see it. `get` gives one for what is no item, and `put` takes it."""

    metadata: bytes
    blocks: Sequence[Block] = ()


class _Encoder:
    def __init__(self, client: "Client") -> None:
        self._client = client
        self._places: dict[tuple[int, int, int, bool], int] = {}
        self.pins: list[Pin] = []
        self.data: list[bytes] = []

    def node(self, value: Any, depth: int = 0) -> object:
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
            return {"complex": [self.node(value.real), self.node(value.imag)]}
        if kind is bytes or kind is bytearray:
            self.data.append(bytes(value))
            return {kind.__name__: len(value)}
        if isinstance(value, np.ndarray):
            return self._array(value)
        if isinstance(value, np.generic) and kind.__module__ == "numpy":
            if isinstance(value, (str, bytes)) and len(np.asarray(value)[()]) != len(value):
                raise ValueError(f"the final NULs of this {kind.__name__} would be lost: put a "
                                 "plain str or bytes")
            return {"scalar": self._copy(np.asarray(value))}
        if kind is Block:
            return {"block": self.place(value._pin())}
        raise TypeError(f"a {kind.__name__} is not plain data: put arrays, bytes, numbers, strings "
                        "and None, in plain tuples, lists and dicts")

    def place(self, pin: Pin) -> int:
        """The index of a block in the message."""
        if pin.region != self._client._region:
            raise ValueError("the block is another daemon's: use a queue of that daemon")
        place = self._places.setdefault(pin.ref(), len(self.pins))
        if place == len(self.pins):
            self.pins.append(pin)
        return place

    def _container(self, value: Any, depth: int) -> object:
        if depth > _MOST_DEPTH:
            raise ValueError(f"the item contains itself, or is nested more than {_MOST_DEPTH} "
                             "deep: flatten it")
        if type(value) is dict:
            return {"dict": [[self.node(key, depth), self.node(inner, depth)]
                             for key, inner in value.items()]}
        nodes = [self.node(inner, depth) for inner in value]
        return nodes if type(value) is list else {"tuple": nodes}

    def _array(self, array: Array) -> object:
        check_class(array)
        if place := locate(array):
            pin, offset = place
            if not pin.in_arena and pin.region == self._client._region:
                return {"array": description_of(array, offset), "block": self.place(pin)}
            whose = "an arena's" if pin.in_arena else "another daemon's"
            warnings.warn(f"this shared array is copied, since its block is {whose}: make it with "
                          "the queue's client, or put its copy()", CopyWarning)
        return {"array": self._copy(array)}

    def _copy(self, array: Array) -> object:
        description = {"dtype": dtype_code(array.dtype), "shape": array.shape}
        if array.flags.fnc:
            description["strides"] = array.strides
        if type(array) in CLASSES.values():
            description["class"] = type(array).__name__
        self.data.append(array.tobytes("F" if array.flags.fnc else "C"))
        return description


def encode(item: Any, client: "Client") -> tuple[bytes, list[Pin]]:
    """The metadata and the blocks of an item's message."""
    pins: list[Pin] = []
    if type(item) is np.ndarray and item.flags.c_contiguous and locate(item) is None:
        shape = b"%d" % len(item) if item.ndim == 1 else b",".join(b"%d" % n for n in item.shape)
        parts = [_ONE_ARRAY % (dtype_to_json(item.dtype), shape), item.tobytes()]
    elif type(item) is Message:
        return _raw(item, client)
    else:
        encoder = _Encoder(client)
        header = _to_json({"item": encoder.node(item)}).encode(errors="surrogatepass")
        parts, pins = [header, b"\0", *encoder.data] if encoder.data else [header], encoder.pins
    size = sum(map(len, parts))
    if (needed := len(pins) + (size > _MOST_METADATA)) > _MOST_BLOCKS:
        raise ValueError(f"the item needs {needed} blocks, and a message has at most "
                         f"{_MOST_BLOCKS}: split it, or use views of one array")
    if size <= _MOST_METADATA:
        return b"".join(parts), pins
    pin = client._reserve(size, 0)
    body, start = memoryview(cast(Any, pin)), 0
    for part in parts:
        body[start:start + len(part)] = part
        start += len(part)
    return _IN_LAST_BLOCK, [*pins, pin]


def _raw(message: Message, client: "Client") -> tuple[bytes, list[Pin]]:
    if not isinstance(message.metadata, bytes) or any(type(b) is not Block for b in message.blocks):
        raise TypeError("a Message has bytes and a list of Blocks: put arrays in a tuple instead")
    pins = [block._pin() for block in message.blocks]
    if any(pin.region != client._region for pin in pins):
        raise ValueError("the block is another daemon's: use a queue of that daemon")
    return message.metadata, pins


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
            case "dict", list():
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


def _parse(body: bytes, blocks: list[Block], outermost: bool) -> Any:
    header, _, data = body.partition(b"\0")
    if not blocks and (match := _match_one_array(header)):
        if (dtype := dtype_from_json(match[1])) is not None:
            shape = [int(n) for n in match[2].split(b",")]
            if math.prod(shape) * dtype.itemsize == len(data):
                return np.ndarray(shape, dtype, bytearray(data))
    text = json.loads(header.decode(errors="surrogatepass"))
    if outermost and text == {"item_in_last_block": True} and not data:
        return _parse(bytes(cast(Any, blocks[-1])), blocks[:-1], outermost=False)
    decoder = _Decoder(memoryview(data), blocks)
    item = decoder.value(text["item"])
    if len(text) != 1 or decoder.data or decoder.unused:
        raise ValueError("the message has more than the item")
    return item


def decode(metadata: bytes, blocks: list[Block]) -> Any:
    """The item or, if the message is not exactly the encoding of one, a Message."""
    try:
        return _parse(metadata, blocks, True)
    except (*MALFORMED, MemoryError, Warning, struct.error):
        return Message(metadata, blocks)
