"""Tasks and results as bytes, with a pickler of the executor's own.

A shared array goes by reference. Other large buffers travel in one block, and are copied out of it
on arrival, so that they are the receiver's own. A function goes by its name if the other side has
it under that name, and otherwise by value.
"""

import functools
import io
import itertools
import pickle
import sys
import types
from typing import Any, Callable

import numpy as np

from .. import _core
from .._client import Client
from .._pickling import Carrier, Lending, Naming, layout_of, reduce, view_of

LARGE_BYTES = 32 << 10
# Whether a name in __main__ stands for the same object on the other side.
InMain = Callable[[str, object], bool]


def _has_name(value: Any, in_main: InMain) -> bool:
    """Of a function or a class."""
    module, names = value.__module__, value.__qualname__.split(".")
    try:
        outermost = getattr(sys.modules[module], names[0])
        found = functools.reduce(getattr, names[1:], outermost)
    except (KeyError, AttributeError):
        return False
    return found is value and (module not in ("__main__", "__mp_main__")
                               or in_main(names[0], outermost))


def goes_by_name(function: object, in_main: InMain) -> bool:
    """Whether it is always encoded in the same way."""
    kinds = types.FunctionType, types.BuiltinFunctionType, type
    return isinstance(function, kinds) and _has_name(function, in_main)


@functools.cache
def _pickler_class() -> Any:
    import cloudpickle  # Only a program that uses an executor needs it.

    class Pickler(cloudpickle.CloudPickler):  # type: ignore[misc]
        def __init__(self, file: io.BytesIO, in_main: InMain, carrier: Carrier,
                     buffer_callback: Callable[[pickle.PickleBuffer], bool]) -> None:
            super().__init__(file, 5, buffer_callback)
            self.in_main, self.carrier = in_main, carrier

        def reducer_override(self, value: Any) -> Any:
            if issubclass(type(value), (types.FunctionType, type)):
                named = _has_name(value, self.in_main)
                return NotImplemented if named else super().reducer_override(value)
            return reduce(value, self.carrier)

    return Pickler


def encode(value: object, client: Client, in_main: InMain, kept: list[Any] | None) -> bytes:
    """`kept` gets what must outlive the message, which can then be read any number of times.

    Without it the blocks are lent, so that the message outlives its sender.
    """
    if (plain := _core.encode_plain(value, LARGE_BYTES)) is not None:
        return plain
    large: list[memoryview] = []

    def in_band(buffer: pickle.PickleBuffer) -> bool:
        if len(raw := buffer.raw()) >= LARGE_BYTES:
            large.append(raw)
        return len(raw) < LARGE_BYTES

    with Lending() as lending:
        naming = Naming()
        carrier = lending if kept is None else naming
        _pickler_class()(file := io.BytesIO(), in_main, carrier, in_band).dump(value)
        if large:
            whole = _Gathered(file.getvalue(), large, client)
            _pickler_class()(file := io.BytesIO(), in_main, carrier, lambda _: True).dump(whole)
    if kept is not None:
        kept.extend(naming.pins)
    return file.getvalue()


def decode(message: bytes) -> Any:
    return pickle.loads(message) if message[0] else _core.decode_plain(message)


def encode_arguments(arguments: tuple[Any, ...], keywords: dict[str, Any], client: Client,
                     in_main: InMain, kept: list[Any]) -> bytes:
    """Shared arrays that are arguments themselves are the commonest, and need no pickler."""
    rest, shared = list(arguments), []
    for index, value in enumerate(arguments):
        if type(value) is np.ndarray and (place := _core.locate(value)):
            pin, offset = place
            if not pin.in_arena and pin.region == client._region:
                rest[index] = None
                shared.append((index, pin.ref(), layout_of(value, offset)))
    return encode((rest, keywords, shared), client, in_main, kept)


def decode_arguments(message: bytes, client: Client) -> tuple[list[Any], dict[str, Any]]:
    arguments, keywords, shared = decode(message)
    for index, (offset, block_id, length, readonly), layout in shared:
        block = client._open().resolve(offset, block_id, length, readonly, b"")
        arguments[index] = view_of(block._pin(), layout)
    return arguments, keywords


class _Gathered:
    """A pickle and its large buffers, which unpickles as what that pickle stands for."""

    def __init__(self, pickled: bytes, buffers: list[memoryview], client: Client) -> None:
        ends = list(itertools.accumulate(map(len, buffers)))
        try:
            store: Any = client.allocate(ends[-1])
        except MemoryError:  # Then they go through the ring.
            store = bytearray(ends[-1])
        for buffer, end in zip(buffers, ends):
            memoryview(store)[end - len(buffer):end] = buffer
        self._arguments = pickled, store, ends

    def __reduce__(self) -> tuple[Any, ...]:
        return _scatter, self._arguments


def _scatter(pickled: bytes, store: Any, ends: list[int]) -> Any:
    whole = np.frombuffer(store, np.uint8)
    return pickle.loads(pickled, buffers=[whole[begin:end].copy()
                                          for begin, end in zip([0, *ends], ends)])
