"""A queue's items as messages: JSON, then a NUL and the copied bytes. docs/python.md defines it."""

import json
import math
import pickle
import struct
import warnings
from typing import TYPE_CHECKING, Any, NamedTuple, Sequence, cast

import numpy as np

from ._arrays import (MALFORMED, Array, checked_size, described_array, description_of, dtype_code,
                      dtype_of)
from ._core import Block, Pin, locate
from ._errors import CopyWarning
from ._exact import CLASSES, check_class

if TYPE_CHECKING:
    from ._client import Client

_MOST_METADATA = 8192
_MOST_BLOCKS = 64
_MOST_DEPTH = 100
_MOST_CACHED = 1024
_IN_LAST_BLOCK = b'{"item_in_last_block":true}'
_to_json = json.JSONEncoder(separators=(",", ":"), ensure_ascii=False, check_circular=False).encode

# The JSON of an item that is one copied array, by dtype and shape, and the reverse.
_headers: dict[tuple[object, tuple[int, ...]], bytes] = {}
_layouts: dict[bytes, tuple[tuple[int, ...], np.dtype[Any], int]] = {}
_codes: dict[object, object] = {}


class Message(NamedTuple):
    """A message as C++ and gRPC see it. `get` gives one for what is no item, and `put` takes it."""

    metadata: bytes
    blocks: Sequence[Block] = ()


def _remember(cache: dict[Any, Any], key: object, value: object) -> None:
    if len(cache) >= _MOST_CACHED:
        cache.clear()
    cache[key] = value


def _key(dtype: np.dtype[Any]) -> object:
    """Unlike the dtype itself, it differs whenever the code does. It is never unpickled."""
    if dtype.isbuiltin == 1:
        return dtype.char
    return pickle.dumps(dtype) if dtype.metadata is None else dtype_code(dtype)  # That raises.


class _Encoder:
    def __init__(self, client: "Client") -> None:
        self._client = client
        self._places: dict[tuple[int, int, int], int] = {}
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
        if (code := _codes.get(key := _key(array.dtype))) is None:
            _remember(_codes, key, code := dtype_code(array.dtype))
        description = {"dtype": code, "shape": array.shape}
        if array.flags.fnc:
            description["strides"] = array.strides
        if type(array) in CLASSES.values():
            description["class"] = type(array).__name__
        self.data.append(array.tobytes("F" if array.flags.fnc else "C"))
        return description


def encode(item: Any, client: "Client") -> tuple[bytes, list[Pin]]:
    """The metadata and the blocks of an item's message."""
    key = None
    if type(item) is np.ndarray and item.flags.c_contiguous and locate(item) is None:
        header = _headers.get(key := (_key(item.dtype), item.shape))
        if header is not None and len(header) + item.nbytes <= _MOST_METADATA:
            return header + item.tobytes(), []
    if type(item) is Message:
        return _raw(item, client)
    encoder = _Encoder(client)
    header = _to_json({"item": encoder.node(item)}).encode(errors="surrogatepass")
    if encoder.data:
        header += b"\0"
    size = len(header) + sum(map(len, encoder.data))
    pins = encoder.pins
    if len(pins) + (size > _MOST_METADATA) > _MOST_BLOCKS:
        raise ValueError(f"the item needs {len(pins) + (size > _MOST_METADATA)} blocks, and a "
                         f"message has at most {_MOST_BLOCKS}: split it, or use views of one array")
    if size <= _MOST_METADATA:
        if key is not None:
            _remember(_headers, key, header)
        return b"".join([header, *encoder.data]), pins
    pin = client._reserve(size, 0)
    body, start = memoryview(cast(Any, pin)), 0
    for part in (header, *encoder.data):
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


def _parse(header: bytes, data: bytes, blocks: list[Block]) -> Any:
    text = json.loads(header.decode(errors="surrogatepass"))
    if text == {"item_in_last_block": True} and not data:
        header, _, data = bytes(cast(Any, blocks[-1])).partition(b"\0")
        text, blocks = json.loads(header.decode(errors="surrogatepass")), blocks[:-1]
    decoder = _Decoder(memoryview(data), blocks)
    item = decoder.value(text["item"])
    if len(text) != 1 or decoder.data or decoder.unused:
        raise ValueError("the message has more than the item")
    if (type(item) is np.ndarray and not blocks and len(header) + len(data) < _MOST_METADATA
            and text["item"]["array"].keys() == {"dtype", "shape"}):
        _remember(_layouts, header, (item.shape, _private(item.dtype), item.nbytes))
    return item


def _private(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Fields can be renamed in place, so arrays must not share a structured dtype with a cache."""
    return dtype if dtype.names is None else dtype.newbyteorder("|")


def decode(metadata: bytes, blocks: list[Block]) -> Any:
    """The item or, if the message is not exactly the encoding of one, a Message."""
    header, _, data = metadata.partition(b"\0")
    layout = _layouts.get(header)
    if layout is not None and len(data) == layout[2] and not blocks:
        return np.ndarray(layout[0], _private(layout[1]), bytearray(data))
    try:
        return _parse(header, data, blocks)
    except (*MALFORMED, MemoryError, Warning, struct.error):
        return Message(metadata, blocks)
