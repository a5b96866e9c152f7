"""cloudpickle with the one reducer, for tasks and results that are not plain data."""

import abc
import functools
import io
import pickle
import types
from typing import Any, Callable

import numpy as np

from .._arrays import Array
from .._core import decode_plain, locate
from .._pickling import Carrier, reduce
from .copies import LARGE_BYTES
from .main_module import goes_by_name

# A `reducer_override` without the pickler.
Reducer = Callable[[Any], Any]
_CACHED_FUNCTION: Any = type(functools.cache(int))


def no_reducer(value: Any) -> Any:
    return NotImplemented


def decode(message: bytes) -> Any:
    return pickle.loads(message) if message[0] else decode_plain(message)


def is_code(value: object) -> bool:
    return issubclass(type(value), (types.FunctionType, type, _CACHED_FUNCTION))


class Later:
    """Unpickles as the result of a call."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._call = function, arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return self._call


class Sender(abc.ABC):
    """Pickles one message. A subclass says what differs between a task and a result."""

    carrier: Carrier
    # Makes the receiver's own array of a copy in the region.
    make_own: Callable[[Array], Array]

    @abc.abstractmethod
    def copy(self, array: Array) -> Array | None:
        """In the region, if there is room."""

    @abc.abstractmethod
    def main_has(self, name: str, value: object) -> bool:
        """Whether the receiver's __main__ has it under that name."""

    @abc.abstractmethod
    def reduce_first(self, value: Any) -> Any:
        """A Reducer that comes before the others."""

    def adjust_function(self, function: types.FunctionType, reduced: Any) -> Any:
        """Given how cloudpickle sends it by value."""
        return reduced

    def dumps(self, value: object) -> tuple[bytes, list[Later]]:
        """The pickle, and its out-of-band buffers."""
        buffers = []

        def in_band(buffer: pickle.PickleBuffer) -> bool:
            if (shared := self._copy_if_large(buffer.raw())) is not None:
                buffers.append(Later(self.make_own, shared))
            return shared is None

        pickler = _pickler_class()(file := io.BytesIO(), 5, in_band)
        pickler.sender = self
        pickler.dump(value)
        return file.getvalue(), buffers

    def message_of(self, pickled: bytes, buffers: list[Later]) -> bytes:
        """It is short if the region has room, since a long pickle goes there too."""
        if (shared := self._copy_if_large(pickled)) is None and not buffers:
            return pickled
        return self.dumps(Later(_loads, pickled if shared is None else shared, buffers))[0]

    def _copy_if_large(self, data: bytes | memoryview) -> Array | None:
        return self.copy(np.frombuffer(data, np.uint8)) if len(data) >= LARGE_BYTES else None

    def _reduce(self, value: Any, by_value: Reducer) -> Any:
        kind = type(value)
        if (code := is_code(value)) and goes_by_name(value, self.main_has):
            return NotImplemented
        if (reduced := self.reduce_first(value)) is not NotImplemented:
            return reduced
        if kind is _CACHED_FUNCTION:
            return _cache, (value.__wrapped__, value.cache_parameters())
        if code:
            reduced = by_value(value)
            is_copied = isinstance(value, types.FunctionType) and reduced is not NotImplemented
            return self.adjust_function(value, reduced) if is_copied else reduced
        if (kind is np.ndarray and value.nbytes >= LARGE_BYTES and not value.dtype.hasobject
                and locate(value) is None and (shared := self.copy(value)) is not None):
            return self.make_own, (shared,)
        return reduce(value, self.carrier)


@functools.cache
def _pickler_class() -> Any:
    import cloudpickle  # It takes some milliseconds, which plain data does not need.

    class Pickler(cloudpickle.CloudPickler):  # type: ignore[misc]
        def reducer_override(self, value: Any) -> Any:
            return self.sender._reduce(value, super().reducer_override)

    return Pickler


def _loads(pickled: Any, buffers: list[Array]) -> Any:
    return pickle.loads(pickled, buffers=buffers)


def _cache(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)
